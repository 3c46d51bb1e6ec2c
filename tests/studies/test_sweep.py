"""Sweeps: values, failures, resuming, devices and processes."""

import os
import pickle
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi._studies.sweep.chunks import Evaluator
from tests.support import MODELS, reference

SIQR = reference("siqr")
GRID = {"p": np.linspace(0, 6, 40), "k": np.linspace(0, 1, 15)}


def closed_form(p, k):
    return 4 / ((0.5 + p) * (0.75 + k))


EXPECTED = closed_form(GRID["p"][:, None], GRID["k"][None])


def cheap(model):
    return closed_form(model.p, model.k)


def test_the_result_is_an_array_with_one_axis_for_each_name():
    result = je.sweep(je.r0, SIQR, GRID)
    np.testing.assert_allclose(result, EXPECTED, rtol=1e-12)
    assert result.shape == (40, 15)
    assert {type(part) for part in (result[0], result > 1, 2 * result, result.max(0))} == {np.ndarray}
    assert type(result.max()) is np.float64
    np.testing.assert_array_equal(jnp.asarray(result), result)
    frame = pickle.loads(pickle.dumps(result)).to_frame()
    assert list(frame.columns) == ["p", "k", "value", "failed"]
    np.testing.assert_allclose(frame["value"], closed_form(frame["p"], frame["k"]))
    with pytest.raises(je.ModelError, match="lost its labels"):
        result.T.to_frame()


def test_the_map_of_r0_has_the_line_where_it_is_one():
    ax = je.plot(je.sweep(je.r0, SIQR, GRID))
    p, k = ax.collections[-1].get_paths()[0].vertices.T
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", "k")
    # The line is straight between the grid's points, so it lies within a fraction of a cell of the true one.
    np.testing.assert_allclose(p, 4 / (0.75 + k) - 0.5, atol=0.1 * GRID["p"][1])


def test_a_failed_point_is_flagged_and_spoils_no_other():
    result = je.sweep(je.r0, SIQR, {"p": [0.2, np.nan, 4.5], "k": [0.05, -0.1]})
    np.testing.assert_allclose(result, [[50 / 7, np.nan], [np.nan, np.nan], [1, np.nan]])
    np.testing.assert_array_equal(result.failed, np.isnan(result))
    assert "6 points, 4 failed" in repr(result)
    with pytest.raises(je.SolveError):
        je.r0(SIQR.replace(k=-0.1))


def test_a_table_gives_one_value_for_each_row():
    table = pd.DataFrame(np.random.default_rng(0).random((300, 2)), columns=["p", "k"])
    result = je.sweep(je.r0, SIQR, table)
    np.testing.assert_allclose(result, closed_form(table["p"], table["k"]))
    assert [panel.get_xlabel() for panel in je.plot(result)] == ["p", "k"]


def test_outputs_may_be_arrays_and_trees():
    def outputs(model):
        return {"pair": jnp.stack([model.p, 2 * model.p]), "slope": jax.grad(cheap)(model), "high": model.p > 1}

    result = je.sweep(outputs, SIQR, {"p": [0.5, 1.5, 3.5]})
    assert result["pair"].to_frame().loc[1].tolist() == [1.5, 1.5, 3, False]
    assert result["high"].tolist() == [False, True, True]
    np.testing.assert_allclose(result["slope"].p, [-5, -5 / 4, -5 / 16])


def test_new_values_and_sizes_compile_nothing():
    traces = []

    def counted(model):
        traces.append(None)
        return cheap(model)

    je.sweep(counted, SIQR, GRID)
    je.sweep(counted, SIQR.replace(A=1), {"p": [1, 2], "k": [3]})
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"gama": [1]}, "Did you mean 'gamma'"),
        ({"p": []}, "empty"),
        ({}, "nothing to vary"),
        ({"p": 0.3}, "list of numbers"),
        ({"p": ["a"]}, "list of numbers"),
        ([1, 2], "Give a grid"),
        ({"p": range(10**14)}, "too large to hold"),
        (dict.fromkeys(["p", "k", "d", "A", "b"], range(10**4)), "too large to hold"),
    ],
)
def test_mistakes_are_named(points, message):
    with pytest.raises(je.ModelError, match=message):
        je.sweep(je.r0, SIQR, points)


def test_an_interrupted_sweep_resumes_with_nothing_lost(tmp_path, monkeypatch):
    path, compute, starts = tmp_path / "sweep.partial", Evaluator.__call__, []

    def interrupted(self, numbers):
        if numbers[0] >= 350:
            raise KeyboardInterrupt
        return compute(self, numbers)

    monkeypatch.setattr(Evaluator, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        je.sweep(cheap, SIQR, GRID, chunk_size=50, checkpoint=path)
    monkeypatch.setattr(
        Evaluator, "__call__", lambda self, numbers: starts.append(numbers[0]) or compute(self, numbers)
    )
    np.testing.assert_allclose(je.sweep(cheap, SIQR, GRID, chunk_size=100, checkpoint=path), EXPECTED)
    # The first chunk checks the saved results.
    assert sorted(starts) == [0, 350, 450, 550]


@settings(max_examples=25)
@given(st.floats(0, 1), st.sampled_from([b"", b"\0" * 900, b"torn"]))
def test_a_file_cut_at_any_byte_resumes(tmp_path_factory, share, debris):
    path = tmp_path_factory.mktemp("sweep") / "saved"
    je.sweep(cheap, SIQR, GRID, chunk_size=50, checkpoint=path)
    whole = path.read_bytes()
    kept = whole[: int(share * len(whole))]
    path.write_bytes(kept + debris * (b"\n" in kept))
    np.testing.assert_allclose(je.sweep(cheap, SIQR, GRID, chunk_size=50, checkpoint=path), EXPECTED)
    assert path.read_bytes() == whole


def test_the_file_of_another_sweep_is_refused_and_kept(tmp_path):
    path, notes = tmp_path / "saved", tmp_path / "notes.txt"
    notes.write_text("precious")
    je.sweep(cheap, SIQR, GRID, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(je.DataError, match="different sweep"):
        je.sweep(cheap, SIQR.replace(A=5), GRID, checkpoint=path)
    with pytest.raises(je.DataError, match="different function"):
        je.sweep(lambda model: model.p, SIQR, GRID, checkpoint=path)
    with pytest.raises(je.DataError, match="not a saved sweep"):
        je.sweep(cheap, SIQR, GRID, checkpoint=notes)
    assert (path.read_bytes(), notes.read_text()) == (before, "precious")


WORKER = """
import sys
import jaxepi as je
import jax, numpy as np

model, folder, address, index = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 3)
# Gloo would listen on the machine's own address, and a sweep does not use it.
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    address, 2, int(index), cluster_detection_method="deactivate", coordinator_bind_address=address,
    initialization_timeout=200,
)
assert (jax.local_device_count(), jax.device_count()) == (3, 6)
grid = {"beta": np.linspace(0, 6, 40), "gamma": np.linspace(-0.01, 1, 15)}
run = lambda: je.sweep(je.r0, je.load(model), grid, chunk_size=32, checkpoint=f"{folder}/saved")
np.save(f"{folder}/first{index}", run())
if index == "0":
    with open(f"{folder}/saved", "r+b") as file:
        file.truncate(2000)
np.save(f"{folder}/resumed{index}", run())
try:
    grid["beta"] += int(index)
    run()
except je.JaxepiError as error:
    print(error)
"""


def test_two_processes_with_three_devices_each_give_the_same_results(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", WORKER, MODELS / "boarding_school.toml", tmp_path, address]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    direct["JAX_PLATFORMS"] = "cpu"
    workers = [subprocess.Popen([*command, index], env=direct, stdout=subprocess.PIPE, text=True) for index in "01"]
    try:
        for worker in workers:
            assert "were given different sweeps" in worker.communicate(timeout=300)[0]
            assert worker.returncode == 0
    finally:
        for worker in workers:
            worker.kill()
    expected = np.linspace(0, 6, 40)[:, None] / np.append(np.nan, np.linspace(-0.01, 1, 15)[1:])
    for name in ("first0", "first1", "resumed0", "resumed1"):
        np.testing.assert_allclose(np.load(tmp_path / f"{name}.npy"), expected, rtol=1e-13)
