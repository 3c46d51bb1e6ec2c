"""Exact derivatives of a chain of steps, from those of the single steps.

A step takes the state and a run of consecutive variables, and gives the next state followed by some outputs. The runs
of successive stages overlap by half, as the two ends of a straight line do.
"""

import numpy as np
from jaxtyping import Float, Int

from .problems import Hessian


class Chain:
    """The chain linearised. `slopes` are each step's derivatives, and `stages` say which run each step takes."""

    def __init__(
        self, slopes: Float[np.ndarray, "steps outputs inputs"], stages: Int[np.ndarray, " steps"], state: int
    ):
        self.stages, self.state = stages, state
        self.onward, self.outward = slopes[:, :state], slopes[:, state:]
        self.half = (slopes.shape[2] - state) // 2
        self.size = (int(stages[-1]) + 2) * self.half

    def adjoints(self, weights: Float[np.ndarray, "steps extras"]) -> tuple[np.ndarray, np.ndarray]:
        """What the weighted sum of the outputs gains from each step's next state, and from each step's variables."""
        gains = self._backward(np.matmul(self.outward.transpose(0, 2, 1), weights[..., None]))[..., 0]
        return np.vstack([gains[1:, : self.state], np.zeros(self.state)]), gains[:, self.state :]

    def sensitivities(self) -> Float[np.ndarray, "steps inputs variables"]:
        """The derivatives of each step's inputs with respect to all the variables."""
        steps, state, run = len(self.stages), self.state, np.arange(2 * self.half)
        inputs = np.zeros((steps, state + len(run), self.size))
        inputs[np.arange(steps)[:, None], state + run, self.half * self.stages[:, None] + run] = 1.0
        for slopes, before, after in zip(self.onward, inputs, inputs[1:, :state], strict=False):
            np.dot(slopes, before, out=after)
        return inputs

    def hessian(self, curvatures: Float[np.ndarray, "steps inputs inputs"], sensitivities: np.ndarray) -> Hessian:
        """From each step's second derivatives, weighted by its `adjoints` and by the weights of its outputs."""
        rows = self._backward(curvatures @ sensitivities)[:, self.state :]
        return self.gathered(rows)

    def gathered(self, runs: Float[np.ndarray, "steps run *rest"]) -> Float[np.ndarray, "variables *rest"]:
        """The sum over the steps that take each variable."""
        from scipy.sparse import csc_array

        taken = (self.half * self.stages[:, None] + np.arange(2 * self.half)).ravel()
        summing = csc_array((np.ones(len(taken)), taken, np.arange(len(taken) + 1)), (self.size, len(taken)))
        return summing @ runs.reshape(len(taken), *runs.shape[2:])

    def _backward(self, gains: Float[np.ndarray, "steps inputs columns"]) -> np.ndarray:
        """Add, in place, what each step's inputs gain through all the later steps."""
        transposed = np.ascontiguousarray(self.onward.transpose(0, 2, 1))
        for slopes, here, later in zip(transposed[-2::-1], gains[-2::-1], gains[::-1, : self.state], strict=False):
            here += np.dot(slopes, later)
        return gains
