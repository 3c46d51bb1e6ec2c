"""Fitting a model to series of observations.

A `problem` describes a fit. `prediction` is the one costly thing to compile: the expected observations and their
Jacobian. `objective` turns them into a value, a gradient and Fisher's information, and all the rest steers it from
Python, so that further starts, profiles and intervals compile nothing.
"""
