"""Names for common array shapes, and arithmetic that keeps gradients finite."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Real

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Time = Real[ArrayLike, ""]
ByGroup = Float[Array, "group"]
Matrix = Float[Array, "group partner_group"]
# One number for all groups, or one for each.
Rate = Float[Array, "*#group"]

# Marks that the fused kernel reads.
NO_NAN = "no NaN matters, says jmix"
# An identity whose tangent bears the mark too. A cotangent need not be symmetric, and bears none.
SYMMETRIC = Primitive("known_symmetric")
SYMMETRIC.def_impl(lambda matrix: matrix)
SYMMETRIC.def_abstract_eval(lambda matrix: matrix)
ad.deflinear2(SYMMETRIC, lambda cotangent, _: [cotangent])
batching.fancy_primitive_batchers[SYMMETRIC] = lambda _, args, axes: (args[0], axes[0])
mlir.register_lowering(SYMMETRIC, lambda _, matrix: [matrix])

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _traced_once(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """For small functions that a model calls often: JAX reuses their trace for equal shapes."""
    return jax.jit(function, inline=True)


def full_products(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """The function with every digit in its matrix products.

    Left to itself, a recent GPU keeps only three digits of each float32 factor. A custom rule for
    derivatives needs this too, since JAX may trace it after the function has returned.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Answer:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return call


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_divide.defjvp
def _divide_jvp(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule squares the denominator, which underflows long before the denominator does.
    quotient = _divide(*values)
    return quotient, (changes[0] - quotient * changes[1]) / values[1]


@_traced_once
def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Float[Array, "..."]:
    """numerator / denominator, or 0 where the denominator is 0, with finite gradients."""
    numerator, denominator = floats(numerator, denominator)
    empty = denominator == 0
    return jnp.where(empty, 0, _divide(numerator, jnp.where(empty, 1, denominator)))


def root(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, or 0 with a finite gradient where the value is not above 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


@_traced_once
def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """The maximum in one instruction, unlike jnp.maximum, which must also pass on a NaN in `a`."""
    return jnp.where(jnp.greater(a, b), a, b)


@_traced_once
def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    """The minimum, as `larger` is the maximum."""
    return jnp.where(jnp.less(a, b), a, b)


def greatest_number(values: Float[Array, "..."]) -> Scalar:
    """As jnp.max, but as quick as `larger`, since a NaN among the values may be passed over."""
    return checkpoint_name(jax.lax.reduce_max(jnp.ravel(values), [0]), NO_NAN)


def least_number(values: Float[Array, "..."]) -> Scalar:
    """The minimum, as `greatest_number` is the maximum."""
    return checkpoint_name(jax.lax.reduce_min(jnp.ravel(values), [0]), NO_NAN)


@_traced_once
def fractions(amounts: ByGroup) -> ByGroup:
    """Scale to a sum of 1. All zeros stay zeros."""
    return amounts * ratio(1.0, jnp.sum(amounts))


def known_symmetric(matrix: Matrix) -> Matrix:
    """The same matrix, marked so that the fused kernel's products read only one triangle of it."""
    return SYMMETRIC.bind(matrix)


@_traced_once
def not_negative(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Lift rounding errors below 0 to 0, and leave the gradient as it was."""
    return values - jax.lax.stop_gradient(smaller(values, 0))


def nan_unless(valid: ArrayLike, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """NaN where not valid. So is the gradient there, which jnp.where would make 0."""
    return values * jnp.where(valid, 1, jnp.nan).astype(jnp.result_type(values, float))


@jax.custom_jvp
def smooth_only_if(smooth: Flag, value: Scalar) -> Scalar:
    """The value, whose derivative is NaN unless it is smooth."""
    return value


smooth_only_if.defjvps(None, lambda change, _, smooth, value: nan_unless(smooth, change))


def choose(test: Flag, yes: PyTree, no: PyTree) -> PyTree:
    """jnp.where for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), yes, no)


def floats(*values: PyTree) -> tuple[Float[Array, "..."], ...]:
    """The values as arrays of one floating type: the widest among them."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return tuple(array.astype(dtype) for array in arrays)


def slack(like: Float[Array, "..."] | Float[np.ndarray, "..."]) -> float:
    """How far rounding may push a probability: 4e-10 in float64, 7e-5 in float32."""
    return float(jnp.finfo(like.dtype).eps) ** 0.6


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values can be read, as they cannot under jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*values: ArrayLike) -> ModuleType:
    """NumPy, or jax.numpy if any of the values is being traced."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np
