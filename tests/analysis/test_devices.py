import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxepi as je

ANALYSES = {
    "r0": lambda model: je.r0(model, throw=False),
    "gradient": jax.grad(lambda model: je.r0(model, throw=False)),
    "simulate": lambda model: je.simulate(model, np.arange(5.0), throw=False)["I"],
}


@pytest.mark.parametrize("name", ANALYSES)
def test_export_for_cuda_has_no_host_callback(name):
    leaves, structure = jax.tree.flatten(je.load("seasonal_seir"))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(ANALYSES[name](structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback", text)


def test_32_bits():
    script = """
import jaxepi as je, numpy as np
model = je.load("seasonal_seir")
value, solution = je.r0(model), je.simulate(model, np.arange(601))
print(value.dtype, value, solution["R"][-1])
"""
    result = subprocess.run(
        [sys.executable, "-c", script], env={**os.environ, "JAX_ENABLE_X64": "0"}, capture_output=True, text=True
    )
    assert not result.stderr
    dtype, value, recovered = result.stdout.split()
    assert dtype == "float32"
    assert float(value) == pytest.approx(2.384166427, rel=1e-4)
    assert float(recovered) == pytest.approx(float(je.simulate(je.load("seasonal_seir"), [0, 600])["R"][-1]), rel=1e-3)
