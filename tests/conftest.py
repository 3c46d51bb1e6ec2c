"""Settings that all tests share."""

import atexit
import gc
import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from hypothesis import HealthCheck, settings

# Most of a test's time is compilation, which these flags make about four times faster. XLA aborts on a flag that it
# does not know, so they are tried in another process first. Run with XLA_FLAGS="" to test the optimised code.
QUICK_COMPILATION = ("--xla_cpu_use_fusion_emitters=false", "--xla_backend_optimization_level=0")


def is_known(flag):
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    return subprocess.run(trial, env={**os.environ, "XLA_FLAGS": flag}, capture_output=True).returncode == 0


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(is_known, QUICK_COMPILATION))
# Never the user's own cache. The workers of pytest-xdist inherit the folder, and so share what they compile.
if "JAXEPI_CACHE" not in os.environ:
    os.environ["JAXEPI_CACHE"] = tempfile.mkdtemp(prefix="jaxepi-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXEPI_CACHE"], ignore_errors=True)
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of lasting objects, through which Python would search for cycles again and again.
gc.set_threshold(200_000, 20, 100)

from jaxepi._compilation.internals import without_source_locations  # noqa: E402  (which turns on 64 bits, too)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def quick_tracing():
    with without_source_locations():
        yield
