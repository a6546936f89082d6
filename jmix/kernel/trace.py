"""Traces ordinary JAX functions into a graph.

JAX records a function as a list of primitive operations on whole arrays. XLA would run each of them
as its own loop over memory, which for a model of a few groups costs far more than the arithmetic.
So the tracer walks that list itself, and a rule for each primitive says it again in the few
operations of `graph.py`. The rules for arithmetic are in `calculating.py`, those for moving data in
`indexing.py`, and those for calls and loops, which trace further functions, are here.

Refusing a program at its first unknown primitive would refuse too many, since JAX also records what
is never used. Such a primitive becomes a node that raises an error only if it is emitted.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import PyTree
from numpy.typing import ArrayLike, DTypeLike

from jmix.kernel import calculating, indexing
from jmix.kernel.graph import Graph, Node, UnsupportedError, positions
from jmix.kernel.indexing import MOST_CASES
from jmix.kernel.rules import Rules, type_of
from jmix.kernel.sizes import largest_array
from jmix.numerics import linear

# Two larger arrays in 8 lanes would outgrow the scratch memory, which shows only after long work.
MOST_NUMBERS = 2**21
# A jitted function of this name is emitted once and then called, if it has more operations than
# the graph inlines. Six copies of a large vector field would not fit in the instruction cache.
SUBROUTINE = "vector_field"

# A jaxpr, with or without its constants. JAX's versions differ in which they give, and its class.
Trace = Any
Variable = Var | Literal

RULES = Rules(calculating.RULES | indexing.RULES)


@dataclasses.dataclass
class Value:
    """A node with the type that JAX gives it: a leaf of the pytrees that `call` passes about."""

    node: Node
    dtype: DTypeLike


def call(graph: Graph, function: Callable[..., PyTree], *args: PyTree[Value]) -> PyTree[Value]:
    """Call a JAX function on pytrees of Values, and give a pytree of Values."""
    shapes = jax.tree.map(lambda value: jax.ShapeDtypeStruct(value.node.shape, value.dtype), args)
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    if (largest := largest_array(jaxpr)) > MOST_NUMBERS:
        raise UnsupportedError(f"an array of {largest:,} numbers for each member")
    nodes = iter(_evaluate(graph, jaxpr, [value.node for value in jax.tree.leaves(args)]))
    return jax.tree.map(lambda result: Value(next(nodes), result.dtype), results)


def _evaluate(graph: Graph, closed: Trace, args: Sequence[Node]) -> list[Node]:
    constants = getattr(closed, "consts", ())
    jaxpr = closed if hasattr(closed, "invars") else closed.jaxpr
    known = dict(zip(jaxpr.invars, args, strict=True))

    def constant(value: ArrayLike, variable: Variable) -> Node:
        array = type_of(variable)
        if not _is_real(variable):
            return graph.unsupported(f"on {array.dtype}", array.shape, ())
        if array.dtype.kind in "iu" and not _fits(graph, np.asarray(value)):
            return graph.unsupported(f"on integers beyond 2**{graph.digits}", array.shape, ())
        return graph.constant(value)

    def read(variable: Variable) -> Node:
        if isinstance(variable, Literal):
            return constant(variable.val, variable)
        return known[variable]

    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        known[variable] = constant(value, variable)
    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        name = equation.primitive.name
        try:
            if name not in RULES or not all(map(_is_real, equation.outvars)):
                raise UnsupportedError
            results = RULES[name](graph, equation, *operands)
        # A rule that meets a form it does not know gives way to XLA, as a missing rule does.
        except (UnsupportedError, ArithmeticError, LookupError, TypeError, ValueError) as error:
            name = f"`{name}` {error}".strip()
            shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
            results = [graph.unsupported(name, shape, operands) for shape in shapes]
        results = [results] if isinstance(results, Node) else results
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _is_real(variable: Variable) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _fits(graph: Graph, integers: np.ndarray) -> bool:
    large = integers[np.abs(integers.astype(float)) >= 2**graph.digits]
    if graph.precision == np.float64:
        # Counters are kept below the largest integer, which here is 2**63, as it is after a cast.
        large = large[large != np.iinfo(np.int64).max]
    return all(int(graph.precision.type(each)) == each for each in large.tolist())


def _instead(
    g: Graph, function: Callable[..., PyTree], equation: JaxprEqn, args: Sequence[Node]
) -> list[Node]:
    """Trace a function in the place of an equation."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in map(type_of, equation.invars)]
    return _evaluate(g, jax.make_jaxpr(function)(*shapes), args)


@RULES("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint")
@RULES("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
def _inline(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    params = equation.params
    jaxpr = params.get("jaxpr") or params.get("call_jaxpr") or params["call"]
    if params.get("name") == "any_lane":
        return [g.map("any_lane", *args)]
    if params.get("name") in ("blank_tape", "tape_with", "tape_row"):
        return _tape(g, equation, *args)
    if params.get("name") == SUBROUTINE and g.most_inlined < math.inf:
        return g.call(jaxpr, functools.partial(_evaluate, g, jaxpr), args)
    return _evaluate(g, jaxpr, args)


def _tape(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    """One of the functions of `tape.py`."""
    name, count = equation.params["name"], len(equation.outvars)
    columns = equation.invars[1:] if name == "tape_row" else equation.outvars
    shapes = tuple(type_of(column).shape for column in columns)
    # After the row's number and the tape, which one stand-in serves, comes anything to write.
    return g.tape(name, shapes, *(() if name == "blank_tape" else args[:2] + args[1 + count :]))


@RULES("call_hi_primitive")
def _expand(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    """One of JAX's high-level primitives, as the ordinary ones that it stands for."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return _instead(g, expand, equation, args)


@RULES("linear_solve")
def _solve(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    """XLA leaves this to LAPACK, which works on one member at a time."""
    return _instead(g, linear.by_elimination, equation, args)


@RULES("platform_index")
def _platform(g: Graph, equation: JaxprEqn) -> Node:
    choices = equation.params["platforms"]
    return g.constant(next(i for i, names in enumerate(choices) if not names or "cpu" in names))


@RULES("cond")
def _cond(g: Graph, equation: JaxprEqn, which: Node, *args: Node) -> Sequence[Node]:
    branches = equation.params["branches"]
    if which.uniform is not None:
        return _evaluate(g, branches[int(which.uniform)], args)
    results: list[Node] = []
    for number, branch in enumerate(branches):
        taken = g.map("eq", which, number)
        values = g.guard(taken, args, _evaluate(g, branch, args))
        if results:
            values = [g.map("select", taken, *pair) for pair in zip(values, results, strict=True)]
        results = values
    return results


@RULES("while")
def _while(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    params = equation.params
    tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return g.loop(
        args[fixed:],
        lambda state: _evaluate(g, params["cond_jaxpr"], [*args[:tests], *state])[0],
        lambda state: _evaluate(g, params["body_jaxpr"], [*args[tests:fixed], *state]),
    )


@RULES("scan")
def _scan(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    body, length = equation.params["jaxpr"], equation.params["length"]

    # JAX's versions describe the operands differently, but the stacked ones show by their rank.
    def stacked(outer: Sequence[Variable], inner: Sequence[jax.core.ShapedArray]) -> int:
        return sum(type_of(a).ndim > b.ndim for a, b in zip(outer, inner, strict=True))

    inputs = stacked(equation.invars, body.in_avals)
    outputs = stacked(equation.outvars, body.out_avals)
    carried = len(equation.outvars) - outputs
    fixed = len(args) - inputs - carried
    constants, state = args[:fixed], list(args[fixed : fixed + carried])
    stacks = equation.invars[fixed:]
    if length > 2 and inputs and not carried and all(type_of(x).dtype.kind == "f" for x in stacks):
        return g.each_row(args[fixed:], lambda rows: _evaluate(g, body, [*constants, *rows]))
    # Spelling the turns out makes an index that follows the counter a constant.
    indexes = length <= MOST_CASES and re.search(r"dynamic_|gather|scatter", str(body))
    if not (inputs or outputs or indexes):
        # All lanes count alike, so none has to keep its old values.
        return g.loop(
            [g.constant(0), *state],
            lambda now: g.map("any_lane", g.map("lt", now[0], length)),
            lambda now: [g.map("add", now[0], 1), *_evaluate(g, body, [*constants, *now[1:]])],
        )[1:]
    if not 0 < length <= MOST_CASES:
        raise UnsupportedError(f"over {length} items")
    order, rows = -1 if equation.params["reverse"] else 1, []
    for turn in range(length)[::order]:
        items = [g.take(x, positions(x.shape)[turn]) for x in args[fixed + carried :]]
        results = _evaluate(g, body, [*constants, *state, *items])
        state = results[:carried]
        rows.append(results[carried:])
    columns = zip(*rows[::order], strict=True)
    return [*state, *(g.rearrange(lambda *a: np.stack(a), *column) for column in columns)]
