"""Every compiled program is simplified first, so that must change no result and no type."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import check_jaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxepi._compilation import compiled
from jaxepi._compilation.simplifying import simplified

# Each takes two vectors of four entries to one.
STEPS = {
    "add": lambda a, b: a + b,
    "less": lambda a, b: a - 2 * b,
    "twice": lambda a, b: a * b + a * b,
    "zeros": lambda a, b: jnp.copysign(a, 0.0) + jnp.copysign(b, -0.0),
    "halves": lambda a, b: jnp.concatenate([a[2:], b[:2]]),
    "swap": lambda a, b: jnp.concatenate(jnp.split(a, 2)[::-1]),
    "rejoin": lambda a, b: jnp.concatenate([a[:1], a[1:3], b[3:]]),
    "across": lambda a, b: jnp.concatenate([a, b])[2:6],
    "second": lambda a, b: jnp.concatenate([a, b])[4:],
    "strided": lambda a, b: jax.lax.slice(jnp.concatenate([a, b]), (0,), (8,), (2,)),
    "numbers": lambda a, b: jnp.concatenate([x[None] for x in (*jnp.unstack(a)[1:], jnp.unstack(b)[0])]),
    "square": lambda a, b: a.reshape(2, 2)[None].squeeze().sum(0, keepdims=True).repeat(2, 0).ravel(),
    "transposed": lambda a, b: jax.lax.reshape(a.reshape(2, 2), (4,), (1, 0)),
    "swapped": lambda a, b: jax.lax.broadcast_in_dim(a.reshape(2, 2), (2, 1, 2), (2, 0)).ravel(),
    "spread": lambda a, b: jnp.broadcast_to(a[1:2], 4),
    "whole": lambda a, b: a.astype(int).astype(float),
    "known": lambda a, b: jnp.where(jnp.array(2) * 3 > jnp.array(5.5), a, b) * (jnp.array(1.5) - jnp.array(True)),
    "chosen": lambda a, b: jax.lax.select_n(jnp.array(1) + 1, a, a, b),
    "called": lambda a, b: jax.jit(jax.nn.relu)(a) + jax.lax.stop_gradient(b),
    "branch": lambda a, b: jax.lax.cond(a[0] > b[0], lambda: a * 1.0, lambda: b[:4]),
    "loop": lambda a, b: jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1][:4] + b), (0, a))[1],
    "scan": lambda a, b: jax.lax.scan(lambda c, x: (c + x, c.reshape(())), b[0], a)[1],
}
A, B = np.array([1.5, -2.25, 3.0, 0.5]), np.array([-4.0, 0.75, 8.0, -1.25])


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def shrunk(fn, *arguments):
    """The operations that are left, once the results and their types have been found to be the same."""
    before = jax.make_jaxpr(fn)(*arguments)
    after = simplified(before)
    check_jaxpr(after.jaxpr)
    assert after.out_avals == before.out_avals
    with jax.disable_jit():
        np.testing.assert_equal(*(list(map(np.asarray, jaxpr_as_fun(one)(*arguments))) for one in (after, before)))
    return list(primitives(after.jaxpr))


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=10))
def test_random_programs_give_the_same_bits(program):
    def fn(a, b):
        values = [a, b, b, a]
        for name, i, j in program:
            values.append(STEPS[name](values[-i], values[-j]))
        return values[-3:]

    shrunk(fn, A, B)


def test_each_step_alone_gives_the_same_bits():
    assert shrunk(lambda a, b: [step(a, b) for step in STEPS.values()], A, B)


def test_the_constants_of_a_diffrax_solve_are_worked_out():
    def fn(x):
        end = jnp.array(1.0)
        for _ in range(20):
            end = eqxi.prevbefore(end)
        return x * end

    assert shrunk(fn, A) == ["mul"]


def test_what_is_dead_or_repeated_goes_even_within_a_loop():
    def body(x):
        jnp.sin(x)
        return jnp.exp(x) + jnp.exp(x)

    left = shrunk(lambda x: jax.lax.while_loop(lambda x: x < 9, body, x), A[0])
    assert sorted(left) == ["add", "exp", "lt", "while"]


def test_a_gradient_by_many_numbers_is_added_up_as_one_vector():
    def loss(numbers):
        return jnp.sin(jnp.stack(numbers)).sum() + (jnp.stack(numbers) ** 2).sum()

    def gradient(*numbers):
        return jnp.concatenate([slope[None] for slope in jax.grad(loss)(numbers)])

    left = shrunk(gradient, *np.linspace(0, 1, 50))
    assert left.count("add_any") == 1 and len(left) < 30


@pytest.mark.parametrize("number", [2.0, np.float64(2.0)])
def test_a_weak_type_stays_weak_and_a_strong_one_strong(number):
    def fn(x):
        return x, jnp.asarray(x, dtype=float), jnp.where(True, x, np.float64(1.0)), jnp.stack([x, x])[0]

    assert list(map(jax.typeof, compiled(fn)(number))) == list(map(jax.typeof, jax.jit(fn)(number)))


def test_effects_stay_as_often_as_they_were_written():
    seen = []

    def fn(x):
        jax.debug.callback(seen.append, x), jax.debug.callback(seen.append, x)
        return x

    compiled(fn)(1.0), jax.effects_barrier()
    assert seen == [1, 1]
