"""Differentiable compartmental epidemic models.

The public names are listed in `__init__.pyi`. They load on first use, so that `jaxepi --help` does not wait for JAX.
"""

import os as _os
import sys as _sys

import lazy_loader as _lazy_loader

if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

# On a CPU, XLA runs a loop as one kernel only if it touches very few bytes. This admits the solvers' loops, and makes
# them several times faster. XLA ignores a key that it does not know, and reads its flags once, when it starts.
if "xla_backend_extra_options" not in _os.environ.get("XLA_FLAGS", ""):
    _os.environ["XLA_FLAGS"] = (
        _os.environ.get("XLA_FLAGS", "")
        + " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=2000000"
    ).strip()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
