"""The private interfaces of JAX, Equinox and Diffrax: where they are used, and that they still do what we need."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from jax._src import compiler

from jaxepi._compilation import compiled, internals, programs, surroundings

PRIVATE = re.compile(
    r"\b(jax|jaxlib|equinox|eqx|diffrax|optax|lineax)(\.\w+)*\.(_[a-z]|internal\b)"
    r"|\bjax\.core\b|\bfrom (jax|equinox) import .*\b(core|internal)\b|\bimport jaxlib|\bfrom jaxlib"
)


def test_one_module_holds_them_all():
    sources = Path(internals.__file__).parents[1].rglob("*.py")
    assert [path.name for path in sources if PRIVATE.search(path.read_text("utf-8"))] == ["internals.py"]


def test_traced_and_known_values():
    seen = []

    def look(x):
        seen.append((internals.is_traced([x]), internals.known_value_of(x), not internals.is_recording()))
        return x

    look(2.0), jax.grad(look)(2.0), jax.eval_shape(look, 2.0), jax.eval_shape(jax.grad(look), 2.0)
    assert seen == [(False, 2, True), (True, 2, True), (True, None, False), (True, None, False)]


def test_source_locations_are_left_out_in_this_thread_alone():
    def is_recorded():
        return bool(jax.make_jaxpr(lambda x: -x)(1.0).eqns[0].source_info.traceback.frames)

    with internals.without_source_locations(), ThreadPoolExecutor(1) as pool:
        assert not is_recorded() and pool.submit(is_recorded).result()


def test_code_that_is_compiled_meanwhile_serves_the_later_call():
    threads = []

    @compiled
    def double(x):
        threads.append(threading.current_thread())
        return 2 * x

    with double.compiling_meanwhile(jax.ShapeDtypeStruct((2,), float)):
        assert compiled(lambda x: 3 * x)(1.0) == 3
    assert double(np.ones(2)).tolist() == [2, 2]
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_a_bounded_loop_has_a_gradient():
    def cube(x):
        step = lambda carry: (carry[0] + 1, carry[1] * x)  # noqa: E731
        return internals.while_loop(lambda carry: carry[0] < 3, step, (0, 1.0), max_steps=4, kind="checkpointed")[1]

    assert jax.jit(jax.grad(cube))(2.0) == 12


def test_extra_options_join_those_of_the_user_who_has_the_last_word():
    theirs = internals._with_extra_options(compiler.get_compile_options(1, 1), {"shared": "theirs", "own": "kept"})
    merged = internals._with_extra_options(theirs, {"shared": "ours", "more": "added"}).SerializeAsString()
    assert [word in merged for word in (b"theirs", b"kept", b"added", b"ours")] == [True, True, True, False]


def test_code_is_dropped_before_the_process_runs_out_of_mappings(monkeypatch):
    assert 0 <= surroundings.share_of_mappings_used() < 1
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(programs, "_LOADS_BETWEEN_CHECKS", 1)
    for share, expected in ((0.5, []), (0.9, [True])):
        monkeypatch.setattr(surroundings, "share_of_mappings_used", lambda share=share: share)
        assert compiled(lambda x: 2 * x)(1.5) == 3 and cleared == expected
