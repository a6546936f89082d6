"""The tracer and the emitter against XLA, one kind of operation at a time."""

import math
import platform
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jmix.arrays import known_symmetric
from jmix.kernel import native
from jmix.kernel.cpu import Kernel
from jmix.kernel.graph import UnsupportedError
from jmix.kernel.lanes import write_kernel
from jmix.kernel.program import Ensemble, Program


class Inputs(eqx.Module):
    x: Any
    m: Any


def both(function, x, m, target=None):
    def report(member, _):
        return {
            str(i): leaf for i, leaf in enumerate(jax.tree.leaves(function(member.x, member.m)))
        }

    ensemble = Ensemble.of(Inputs(x[0], m[0]), Inputs(x, m))
    fused = Kernel(lambda _: Program(report), ensemble.layout, target=target)(ensemble, 2)
    return fused, jax.jit(jax.vmap(lambda member: report(member, None)))(Inputs(x, m))


def arithmetic(x, m):
    p = jnp.abs(x) + 0.1
    unary = [
        jnp.exp,
        jnp.sin,
        jnp.cos,
        jnp.tan,
        jnp.tanh,
        jnp.arctan,
        jnp.sinh,
        jnp.expm1,
        jnp.sign,
    ]
    unary += [
        jnp.floor,
        jnp.ceil,
        jnp.round,
        jax.nn.sigmoid,
        jax.nn.relu,
        jax.nn.softplus,
        jax.nn.softmax,
    ]
    return (
        [f(x) for f in unary],
        [
            f(p)
            for f in (
                jnp.log,
                jnp.log1p,
                jnp.sqrt,
                lax.rsqrt,
                jnp.log10,
                jnp.exp2,
                jax.scipy.special.erf,
            )
        ],
        [x**3, x**-2, p**x, 2.0**x, x % 0.7, jnp.clip(x, -0.5, 0.5), jnp.minimum(x, p - 1)],
        [
            jnp.where((x > 0) & ~(m[0] > 0) | (x < -1), x, 2),
            (3 * x).astype(int) // 2,
            jnp.isfinite(x),
        ],
    )


def movement(x, m):
    order = np.random.default_rng(0).permutation(len(x))
    return (
        [
            x[::-1],
            x[1::2],
            m.T,
            m[order][:, order[::-1]] * m,
            jnp.roll(x, 2),
            jnp.diag(m),
            jnp.diag(x),
        ],
        [
            jnp.concatenate([x, m[1], x[:1]]),
            jnp.stack([x, 2 * x], 1),
            jnp.tile(x, 2),
            jnp.pad(x, (1, 2)),
        ],
        [
            x.at[1].set(5),
            x.at[jnp.array([0, 2, 0])].add(x[:3]),
            m.at[:, 1].mul(x),
            x.at[:2].max(0.0),
        ],
        [x[jnp.argmax(m[0])], jnp.tril(m), m.reshape(-1)[3:7], jnp.diff(x)],
    )


def sums(x, m):
    return (
        [
            m @ x,
            x @ m,
            m @ m,
            m @ x + m @ (x * x),
            jnp.einsum("ij,jk,k->i", m, m, x),
            jnp.outer(x, x),
        ],
        [
            m.sum(),
            m.max(0),
            m.min(1),
            x.prod(),
            (m > 0).all(1),
            (m > 2).any(),
            jnp.trace(m),
            x.mean(),
        ],
        [
            jnp.cumsum(x),
            jnp.argmin(m, 1),
            jnp.linalg.norm(x),
            (m * x) / (m * x + 9).sum(1, keepdims=True),
        ],
    )


def control(x, m):
    @jax.jit
    def vector_field(v):
        for turn in range(31):
            v = 0.9 * v + m[turn % 4]
        return v, m @ v

    def halve(carry):
        value, other, turns = carry
        return (
            other,
            lax.while_loop(lambda v: v.max() > other.max(), lambda v: v / 2, value),
            turns + 1,
        )

    return (
        lax.cond(x[0] > 0, lambda: m @ x, lambda: x - 1),
        lax.switch(jnp.argmax(x[:3]), [jnp.sin, jnp.negative, lambda v: v], x),
        lax.while_loop(
            lambda c: c[2] < 3 + 2 * x[1], halve, (jnp.abs(x) + 1, jnp.abs(m[0]) + 1, 0)
        ),
        jax.vmap(lambda row: lax.while_loop(lambda v: v.sum() > 1, lambda v: v / 2, row))(m**2),
        (m[jnp.argmax(x)], m.at[jnp.argmin(x)].set(x), x.at[jnp.argmin(x) + 2].add(1)),
        vector_field(vector_field(x)[0] + vector_field(x * x)[1]),
        lax.fori_loop(0, 40, lambda i, v: 0.9 * v + i, x),
        lax.scan(lambda total, row: (total + row @ x, total), 0.0, m[:4], reverse=True),
        jax.jit(lambda v: jax.jit(jnp.square)(v) + 1)(x),
        jnp.interp(x[0], jnp.array([-1.0, 0, 0.5, 2]), m[0, :4]),
        jax.grad(lambda v: jnp.sum(jnp.tanh(m @ v)))(x),
    )


def random_inputs(size):
    random = np.random.default_rng(size)
    return random.normal(size=(37, size)), random.normal(size=(37, size, size))


@pytest.mark.slow_except("arithmetic-unrolled", "arithmetic-looped", "sums-unrolled", "sums-looped")
@pytest.mark.parametrize("size", [4, 19], ids=["unrolled", "looped"])
@pytest.mark.parametrize("function", [arithmetic, movement, sums, control])
def test_the_kernel_agrees_with_xla(function, size):
    fused, expected = both(function, *random_inputs(size))
    for name, values in expected.items():
        assert_allclose(fused[name], values, rtol=1e-11, atol=1e-13, err_msg=name)


def test_exp_log_and_powers_over_their_whole_range():
    random = np.random.default_rng(0)
    special = [0, 1, -1, 2, -2, 0.5, np.inf, -np.inf, np.nan, 709.7, 710, -745, -746, 1e-310, 1e308]
    x = np.concatenate(
        [
            special,
            random.uniform(-700, 700, 500),
            np.exp(random.uniform(-700, 700, 500)),
            1 + random.normal(size=99) * 1e-9,
        ]
    )
    fused, _ = both(
        lambda x, m: (jnp.exp(x), jnp.log(x), x ** (m + jnp.array([0, 2, 3, -0.5]))),
        x,
        0 * np.arange(len(x), dtype=float),
    )
    with np.errstate(all="ignore"):
        assert_allclose(fused["0"], np.exp(x), rtol=5e-16, atol=1e-323)
        assert_allclose(fused["1"], np.log(x), rtol=7e-16)
        finite = x != -np.inf
        assert_allclose(
            fused["2"][finite],
            x[finite, None] ** np.array([0, 2, 3, -0.5]),
            rtol=3e-13,
            atol=1e-320,
        )


def test_nan_passes_through_min_and_max():
    x = np.array([[np.nan, 1.0], [1.0, np.nan]])
    fused, _ = both(lambda x, m: (x.max(), x.min(), jnp.maximum(x[0], x[1])), x, x)
    assert all(np.isnan(values).all() for values in fused.values())


def test_an_unknown_operation_is_named_but_only_if_it_is_used():
    x, m = random_inputs(4)
    with pytest.raises(UnsupportedError, match="`sort`"):
        both(lambda x, m: jnp.sort(x), x, m)
    fused, _ = both(lambda x, m: (jnp.sort(x), x)[1], x, m)
    assert_array_equal(fused["0"], x)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="runs x86 code")
@pytest.mark.parametrize("cpu", ["haswell", "x86-64"], ids=["AVX2", "SSE2"])
def test_narrower_processors(cpu):
    target = native.Processor(native.host().triple, cpu, "")
    fused, expected = both(
        lambda x, m: (sums(x, m), jnp.exp(x), control(x, m)[:3]), *random_inputs(13), target
    )
    for name, values in expected.items():
        assert_allclose(fused[name], values, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("size", [3, 9, 22])
def test_products_with_a_symmetric_matrix(size):
    def products(x, m):
        matrix = known_symmetric(m + m.T)
        grown = known_symmetric(matrix * jnp.minimum(x[:, None], x))
        return matrix @ x, (x * x) @ matrix, grown.sum(axis=1), grown @ x

    fused, right = both(products, *random_inputs(size))
    for name, values in right.items():
        assert_allclose(fused[name], values, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("size", [4, 14])
def test_a_loop_over_rows(size):
    def rows(x, m):
        def own(row, unit):
            inner = lax.map(lambda entry: entry * row.sum(), row[::-1])
            chosen = lax.cond(row[0] > 0, lambda: jnp.exp(x) * unit, lambda: -row)
            return row @ x + x.sum(), inner, chosen, row, x, jnp.outer(row, unit)

        shuffled = m[np.array([2, 0, 3, 1, *range(4, len(x))])]
        return [lax.map(lambda pair: own(*pair), (a, jnp.eye(len(x)))) for a in (m.T, shuffled)]

    fused, right = both(rows, *random_inputs(size))
    for name, values in right.items():
        assert_allclose(fused[name], values, rtol=1e-11, atol=1e-12)


def test_a_large_array_that_all_members_share():
    x, m = random_inputs(15)
    ensemble = Ensemble.of(Inputs(x[0], m[0]), Inputs(x, m[0]))
    program = Program(lambda own, _: {"y": jnp.exp(own.m) @ own.m.sum(0) * own.x, "m": own.m.T})
    found = Kernel(lambda _: program, ensemble.layout)(ensemble, 2)
    assert_allclose(found["y"], np.exp(m[0]) @ m[0].sum(0) * x, rtol=1e-11)
    assert_array_equal(found["m"], np.broadcast_to(m[0].T, m.shape))


def test_kernels_compile_for_arm():
    target = native.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    x, m = random_inputs(13)
    layout = Ensemble.of(Inputs(x[0], m[0]), Inputs(x, m)).layout
    program = Program(
        lambda member, _: dict(enumerate(jax.tree.leaves(control(member.x, member.m))))
    )
    code = native.compile_object(write_kernel(program, layout, 0, target).text, target)
    assert code[:4] == b"\x7fELF"
    assert int.from_bytes(code[18:20], "little") == 183  # the ELF code of AArch64


def test_whole_powers_and_their_logarithms_are_exact():
    k = np.arange(-22.0, 23)
    tens = np.array([float(f"1e{power:.0f}") for power in k])
    fused, _ = both(
        lambda k, ten: (
            2.0**k,
            jnp.exp2(k),
            10.0**k,
            jnp.log(2.0**k),
            jnp.log(ten),
            9.0 ** (k / 2),
        ),
        k,
        tens,
    )
    twos = np.ldexp(1.0, k.astype(int))
    assert_array_equal([fused["0"], fused["1"], fused["2"]], [twos, twos, tens])
    assert_array_equal(fused["3"], [math.log(each) for each in twos])
    assert_array_equal(fused["4"], [math.log(each) for each in tens])
    assert_array_equal(both(lambda x, m: jnp.log2(x), twos**3, k)[0]["0"], 3 * k)
    assert_array_equal(fused["5"][k >= 0], [3**power for power in range(23)])


def test_zeros_keep_their_sign():
    def reciprocals(x, m):
        zeros = (-(x - m), 0 - x, x * np.array([0.0, -0.0]), (x.astype(int) * -1).astype(float))
        return [1 / zero for zero in zeros]

    fused, _ = both(reciprocals, np.zeros(1), np.zeros(1))
    signs = np.sign(np.concatenate([values.ravel() for values in fused.values()]))
    assert_array_equal(signs, [-1, 1, 1, -1, 1])


REFUSED = {
    "function to apply": lambda x: x.at[0].apply(jnp.sqrt),
    "`exp` in float32": lambda x: jnp.exp(x.astype("float32")),
    "in float16": lambda x: x.astype("float16"),
    "large integers": lambda x: x.astype(int) * 1103515245 % 1000,
    "beyond 2": lambda x: x.astype(int) < 2**53 + 1,
    "`and` on integers": lambda x: x.astype(int) & 6,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_the_kernel_cannot_do_exactly_is_refused(reason):
    with pytest.raises(UnsupportedError, match=reason):
        both(lambda x, m: REFUSED[reason](x), *random_inputs(4))


def test_an_integer_that_outgrows_float64_is_not_a_number():
    x = np.array([3.0, 2**27 + 1])
    fused, _ = both(lambda x, m: (x.astype(int) ** 2 % 2).astype(float), x, x)
    assert_array_equal(fused["0"], [1, np.nan])


def test_a_huge_array_is_refused_before_the_kernel_is_written():
    x = np.ones((1, 2000))
    with pytest.raises(UnsupportedError, match="4,000,000 numbers for each member"):
        both(lambda x, m: jnp.outer(x, m).sum(), x, x)


def test_each_lane_looks_up_its_own_row_of_a_long_table():
    constants = np.random.default_rng(0).normal(size=(1000, 3))

    def rows(x, m):
        row = (400 * x[0]).astype(int)
        return jnp.asarray(constants)[row], m[row // 40], m.T[row // 40, 2], x[jnp.argmax(m[0])]

    fused, right = both(rows, *random_inputs(19))
    for name, values in right.items():
        assert_array_equal(fused[name], values)
