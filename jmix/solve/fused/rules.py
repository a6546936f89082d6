"""What the tracer's rules share: their table, and JAX's types in terms of the graph's float64.

A rule gives what JAX gives, to within the rounding of float64 arithmetic, or else it raises an
UnsupportedError and the whole program is left to XLA.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Literal, Var

from jmix.solve.fused.graph import Graph, Node, UnsupportedError

# (graph, JAX's equation, a node for each operand) -> a node for each result
Rule = Callable[..., Node | Sequence[Node]]

# A float64 holds every integer below this.
EXACT_INTEGERS = 2**53


class Rules(dict[str, Rule]):
    """Rules by the name of their primitive. As a decorator, it enters a rule under some names."""

    def __call__(self, *names: str) -> Callable[[Rule], Rule]:
        def enter(rule: Rule) -> Rule:
            self.update(dict.fromkeys(names, rule))
            return rule

        return enter


def type_of(variable: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def dtype_of(variable: Var | Literal) -> np.dtype:
    return type_of(variable).dtype


def narrowed(g: Graph, result: Node, dtype: np.dtype, *, one_rounding: bool = False) -> Node:
    """A result that was computed in float64, as it is in a narrower type.

    A sum of flags is a flag, and an integer wraps around. An integer too large for float64 has
    lost its last digits, so it becomes NaN rather than a neighbour. Rounding to float32 afterwards
    is the same as working in float32 only for `one_rounding`: a single +, -, *, / or square root.
    """
    if dtype == np.float64:
        return result
    if dtype.kind == "b":
        return g.map("ne", result, 0)
    if dtype.kind == "f":
        if dtype != np.float32 or not one_rounding:
            raise UnsupportedError(f"in {dtype}")
        return g.map("to_float32", result)
    if dtype == np.uint64:
        exact = g.map("and", g.map("ge", result, 0), g.map("lt", result, EXACT_INTEGERS))
    else:
        exact = g.map("lt", g.map("abs", result), EXACT_INTEGERS)
    if exact.op == "constant" and not exact.data.all():
        raise UnsupportedError("on integers beyond 2**53")
    result = g.map("select", exact, result, np.nan)
    return result if dtype.itemsize == 8 else wrapped(g, result, dtype)


def wrapped(g: Graph, integer: Node, dtype: np.dtype) -> Node:
    """An integer, brought into the range of a type of at most 32 bits by whole turns."""
    limits = np.iinfo(dtype)
    turn = 2.0**limits.bits
    turns = g.map("floor", g.map("mul", g.map("sub", integer, limits.min), 1 / turn))
    return g.map("sub", integer, g.map("mul", turns, turn))
