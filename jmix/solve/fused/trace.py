"""Traces ordinary JAX functions into a graph."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jmix.numerics import linear
from jmix.solve.fused.arithmetic import OPERATIONS
from jmix.solve.fused.graph import Graph, Node, UnsupportedError, positions

# The most turns of a scan, and the most values of a computed index, that are spelled out.
MOST_CASES = 256
# A jitted function of this name is emitted once and then called, if it has more than so many
# operations. Six copies of a large vector field would not fit in the instruction cache.
SUBROUTINE, MOST_INLINED = "vector_field", 60

Rule = Callable[..., Node | Sequence[Node]]
_RULES: dict[str, Rule] = {}


@dataclasses.dataclass
class Value:
    """A node with the type that JAX gives it: a leaf of the pytrees that `call` passes about."""

    node: Node
    dtype: Any


def call(graph: Graph, function: Callable[..., Any], *args: Any) -> Any:
    """Call a JAX function on pytrees of Values, and give a pytree of Values."""
    shapes = jax.tree.map(lambda value: jax.ShapeDtypeStruct(value.node.shape, value.dtype), args)
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    nodes = iter(_evaluate(graph, jaxpr, [value.node for value in jax.tree.leaves(args)]))
    return jax.tree.map(lambda result: Value(next(nodes), result.dtype), results)


def _evaluate(graph: Graph, closed: Any, args: Sequence[Node]) -> list[Node]:
    constants = getattr(closed, "consts", ())
    jaxpr = closed if hasattr(closed, "invars") else closed.jaxpr
    known = dict(zip(jaxpr.invars, args, strict=True))

    def constant(value: Any, variable: Any) -> Node:
        if not _is_real(variable):
            return graph.unsupported(f"on {variable.aval.dtype}", variable.aval.shape, ())
        return graph.constant(value)

    def read(variable: Any) -> Node:
        return (
            constant(variable.val, variable) if isinstance(variable, Literal) else known[variable]
        )

    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        known[variable] = constant(value, variable)
    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        name = equation.primitive.name
        try:
            if name not in _RULES or not all(map(_is_real, equation.outvars)):
                raise UnsupportedError
            results = _RULES[name](graph, equation, *operands)
        # A rule that meets a form it does not know gives way to XLA, as a missing rule does.
        except (UnsupportedError, LookupError, TypeError, ValueError) as error:
            name = f"`{name}` {error}".strip()
            shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
            results = [graph.unsupported(name, shape, operands) for shape in shapes]
        results = [results] if isinstance(results, Node) else results
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _is_real(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _kind(variable: Any) -> str:
    return variable.aval.dtype.kind


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


# Arithmetic


@_rule(*OPERATIONS)
def _elementwise(g: Graph, equation: JaxprEqn, *args: Node) -> Node:
    name, kind = equation.primitive.name, _kind(equation.invars[0])
    if name in ("and", "or", "xor") and kind != "b":
        raise UnsupportedError("on integers")
    result = g.map(name, *args)
    return g.map("trunc", result) if name == "div" and kind != "f" else result


_COMPOSED: dict[str, Callable[..., Node]] = {
    "add_any": lambda g, x, y: g.map("add", x, y),
    "square": lambda g, x: g.map("mul", x, x),
    "rsqrt": lambda g, x: g.map("div", 1, g.map("sqrt", x)),
    "exp2": lambda g, x: g.map("exp", g.map("mul", x, math.log(2))),
    "logistic": lambda g, x: g.map("div", 1, g.map("add", 1, g.map("exp", g.map("neg", x)))),
    "is_finite": lambda g, x: g.map("lt", g.map("abs", x), math.inf),
    "clamp": lambda g, low, x, high: g.map("min", g.map("max", x, low), high),
    "sign": lambda g, x: g.map(
        "select", g.map("gt", x, 0), 1, g.map("select", g.map("lt", x, 0), -1, x)
    ),
    "one_minus_square": lambda g, x: g.map("mul", g.map("sub", 1, x), g.map("add", 1, x)),
    # The total orders of jnp.searchsorted, which differ from < and <= only for NaN.
    "lt_to": lambda g, x, y: g.map("lt", x, y),
    "le_to": lambda g, x, y: g.map("le", x, y),
}


@_rule(*_COMPOSED)
def _composed(g: Graph, equation: JaxprEqn, *args: Node) -> Node:
    return _COMPOSED[equation.primitive.name](g, *args)


@_rule("stop_gradient", "copy", "copy_p", "optimization_barrier", "name", "device_put", "real")
def _identity(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    return args


@_rule("not")
def _not(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    return g.map("eq", x, 0) if _kind(equation.invars[0]) == "b" else g.map("sub", -1, x)


@_rule("round")
def _round(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    if equation.params["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        raise UnsupportedError("away from zero")
    return g.map("rint", x)


@_rule("convert_element_type")
def _convert(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    old, new = _kind(equation.invars[0]), _kind(equation.outvars[0])
    if new == "b" and old != "b":
        return g.map("ne", x, 0)
    return g.map("trunc", x) if old == "f" and new != "f" else x


@_rule("integer_pow")
def _integer_power(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    result = g.broadcast(g.constant(1), x.shape)
    for bit in f"{abs(equation.params['y']):b}":
        result = g.map("mul", result, result)
        result = g.map("mul", result, x) if bit == "1" else result
    return g.map("div", 1, result) if equation.params["y"] < 0 else result


@_rule("select_n")
def _select(g: Graph, equation: JaxprEqn, which: Node, result: Node, *cases: Node) -> Node:
    for number, case in enumerate(cases, 1):
        result = g.map(
            "select", which if len(cases) == 1 else g.map("eq", which, number), case, result
        )
    return result


@_rule("iota")
def _iota(g: Graph, equation: JaxprEqn) -> Node:
    shape = equation.params["shape"]
    return g.constant(
        np.broadcast_to(np.indices(shape, sparse=True)[equation.params["dimension"]], shape)
    )


# Reductions

_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


@_rule(*(f"reduce_{name}" for name in _COMBINERS))
def _reduce(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    if equation.primitive.name in ("reduce_and", "reduce_or") and _kind(equation.invars[0]) != "b":
        raise UnsupportedError("on integers")
    return g.reduce(_COMBINERS[equation.primitive.name[7:]], x, equation.params["axes"])


@_rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    combine = functools.partial(g.map, _COMBINERS[equation.primitive.name[3:]])
    slices = g.rearrange(lambda a: list(np.moveaxis(a, axis, 0))[::order], x)
    totals = list(itertools.accumulate(slices, combine))[::order]
    return g.rearrange(lambda *parts: np.stack(parts, axis), *totals)


@_rule("argmax", "argmin")
def _arg_extreme(g: Graph, equation: JaxprEqn, x: Node) -> Node:
    (axis,) = equation.params["axes"]
    best = g.reduce(equation.primitive.name[3:], x, [axis])
    found = g.map("eq", x, g.rearrange(lambda a: np.expand_dims(a, axis), best))
    index = g.constant(np.indices(x.shape, sparse=True)[axis])
    candidates = g.map("select", g.map("or", found, g.map("ne", x, x)), index, math.inf)
    return g.reduce("min", candidates, [axis])


@_rule("dot_general")
def _dot(g: Graph, equation: JaxprEqn, *operands: Node) -> Node:
    contracted, batch = equation.params["dimension_numbers"]
    free = [
        [axis for axis in range(len(x.shape)) if axis not in (*contracted[side], *batch[side])]
        for side, x in enumerate(operands)
    ]

    def aligned(side: int) -> Node:
        """As [batch..., left's free axes..., right's free axes..., contracted]."""
        shape = operands[side].shape
        own, absent = [shape[axis] for axis in free[side]], [1] * len(free[1 - side])
        lengths = [shape[axis] for axis in batch[side]] + (absent + own if side else own + absent)
        lengths.append(math.prod(shape[axis] for axis in contracted[side]))
        order = [*batch[side], *free[side], *contracted[side]]
        return g.rearrange(lambda a: np.transpose(a, order).reshape(lengths), operands[side])

    return g.contract(aligned(0), aligned(1))


# Moving data


def _broadcast(
    a: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, tuple(new)), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda a, dimensions: np.squeeze(a, tuple(dimensions)),
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "transpose": lambda a, permutation: np.transpose(a, permutation),
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, reps: np.tile(a, reps),
}


@_rule(*_MOVES)
def _move(g: Graph, equation: JaxprEqn, *args: Node) -> Any:
    move = functools.partial(_MOVES[equation.primitive.name], **equation.params)
    return g.rearrange(lambda *arrays: move(*map(np.asarray, arrays)), *args)


def _by_jax(equation: JaxprEqn, *args: Any, **changes: Any) -> np.ndarray:
    """Let JAX itself move the positions about, for the operations with intricate rules."""
    with jax.ensure_compile_time_eval():
        return np.asarray(
            equation.primitive.bind(*map(jnp.asarray, args), **equation.params | changes)
        )


@_rule("pad")
def _pad(g: Graph, equation: JaxprEqn, x: Node, fill: Node) -> Node:
    if not any(map(any, equation.params["padding_config"])):
        return x
    return g.rearrange(functools.partial(_by_jax, equation), x, fill)


def _for_indices(
    g: Graph, indices: Sequence[Node], lengths: Sequence[int], build: Callable[..., Node]
) -> Node:
    """`build` for the given indices. A computed index selects among all its possible values."""
    for number, (index, length) in enumerate(zip(indices, lengths, strict=True)):
        if index.op != "constant":
            computed = [n for i, n in zip(indices, lengths, strict=True) if i.op != "constant"]
            if index.size != 1 or math.prod(computed) > MOST_CASES:
                raise UnsupportedError("with computed indices")
            scalar, result = g.take(index, positions(())), None
            # One case beyond each end stands for an index that is out of bounds.
            for value in range(-1, length + 1):
                fixed = [
                    *indices[:number],
                    g.constant(np.full(index.shape, value)),
                    *indices[number + 1 :],
                ]
                case = _for_indices(g, fixed, lengths, build)
                result = (
                    case
                    if result is None
                    else g.map("select", g.map("ge", scalar, value), case, result)
                )
            assert result is not None
            return result
    return build(*(index.data.astype(int) for index in indices))


def _window(starts: Sequence[Any], shape: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    lows = [int(np.clip(s, 0, n - size)) for s, n, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(low, low + size) for low, size in zip(lows, sizes, strict=True))


@_rule("dynamic_slice")
def _dynamic_slice(g: Graph, equation: JaxprEqn, x: Node, *starts: Node) -> Node:
    def build(*at: Any) -> Node:
        return g.rearrange(lambda a: a[_window(at, x.shape, equation.params["slice_sizes"])], x)

    return _for_indices(g, starts, x.shape, build)


@_rule("dynamic_update_slice")
def _dynamic_update(g: Graph, equation: JaxprEqn, x: Node, update: Node, *starts: Node) -> Node:
    def build(*at: Any) -> Node:
        def overwrite(a: np.ndarray, new: np.ndarray) -> np.ndarray:
            a = np.array(a)
            a[_window(at, x.shape, update.shape)] = new
            return a

        return g.rearrange(overwrite, x, update)

    return _for_indices(g, starts, x.shape, build)


@_rule("gather")
def _gather(g: Graph, equation: JaxprEqn, x: Node, indices: Node) -> Node:
    def build(at: np.ndarray) -> Node:
        where = _by_jax(equation, positions(x.shape), at, fill_value=x.size)
        if (where < x.size).all():
            return g.take(x, where)
        fill = equation.params["fill_value"]
        return g.rearrange(lambda *_: where, x, g.constant(math.nan if fill is None else fill))

    axes = equation.params["dimension_numbers"].start_index_map
    return _for_indices(g, [indices], [x.shape[axes[0]] if axes else 1], build)


_SCATTERS = {"": "set", "add": "add", "sub": "sub", "mul": "mul", "min": "min", "max": "max"}


@_rule("scatter", *(f"scatter{joint}{name}" for name in _SCATTERS if name for joint in "-_"))
def _scatter(g: Graph, equation: JaxprEqn, x: Node, indices: Node, updates: Node) -> Node:
    op = _SCATTERS[equation.primitive.name[8:]]

    def build(at: np.ndarray) -> Node:
        def add(new: jax.Array) -> jax.Array:
            numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
            return jax.lax.scatter_add(jnp.zeros(x.shape), at, new, numbers, mode=mode)

        # The transpose of a scatter is the gather that says where each update lands.
        with jax.ensure_compile_time_eval():
            _, back = jax.vjp(add, jnp.zeros(updates.shape))
            targets = np.asarray(back(positions(x.shape) + 1.0)[0]).astype(int).ravel() - 1
        result, waiting = x, np.flatnonzero(targets >= 0)
        while waiting.size:
            hit, first = np.unique(targets[waiting], return_index=True)
            new = g.take(updates, waiting[first])
            new = new if op == "set" else g.map(op, g.take(result, hit), new)
            where = positions(x.shape)
            where.flat[hit] = x.size + np.arange(hit.size)
            result = g.rearrange(lambda *_, where=where: where, result, new)
            waiting = np.delete(waiting, first)
        return result

    axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
    return _for_indices(g, [indices], [x.shape[axes[0]] if axes else 1], build)


# Calls and control flow


@_rule("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint")
@_rule("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
def _inline(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    params = equation.params
    jaxpr = params.get("jaxpr") or params.get("call_jaxpr") or params["call"]
    if params.get("name") == SUBROUTINE and _operations(jaxpr) > MOST_INLINED:
        return g.call(jaxpr, functools.partial(_evaluate, g, jaxpr), args)
    return _evaluate(g, jaxpr, args)


def _operations(closed: Any) -> int:
    """The arithmetic operations in a function, however large their arrays."""
    equations = (closed if hasattr(closed, "invars") else closed.jaxpr).eqns
    inner = [
        value for each in equations for value in each.params.values() if hasattr(value, "eqns")
    ]
    return sum(each.primitive.name in OPERATIONS for each in equations) + sum(
        map(_operations, inner)
    )


@_rule("call_hi_primitive")
def _expand(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    """One of JAX's high-level primitives, as the ordinary ones that it stands for."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    return _evaluate(g, jax.make_jaxpr(expand)(*shapes), args)


@_rule("linear_solve")
def _solve(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    """XLA leaves this to LAPACK, which works on one member at a time."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    return _evaluate(g, jax.make_jaxpr(linear.by_elimination)(*shapes), args)


@_rule("platform_index")
def _platform(g: Graph, equation: JaxprEqn) -> Node:
    choices = equation.params["platforms"]
    return g.constant(next(i for i, names in enumerate(choices) if not names or "cpu" in names))


@_rule("cond")
def _cond(g: Graph, equation: JaxprEqn, which: Node, *args: Node) -> Sequence[Node]:
    branches = equation.params["branches"]
    if which.uniform is not None:
        return _evaluate(g, branches[int(which.uniform)], args)
    results: list[Node] = []
    for number, branch in enumerate(branches):
        taken = g.map("eq", which, number)
        values = g.guard(taken, args, _evaluate(g, branch, args))
        results = (
            [g.map("select", taken, *pair) for pair in zip(values, results or values, strict=True)]
            if number
            else values
        )
    return results


@_rule("while")
def _while(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    params = equation.params
    tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return g.loop(
        args[fixed:],
        lambda state: _evaluate(g, params["cond_jaxpr"], [*args[:tests], *state])[0],
        lambda state: _evaluate(g, params["body_jaxpr"], [*args[tests:fixed], *state]),
    )


@_rule("scan")
def _scan(g: Graph, equation: JaxprEqn, *args: Node) -> Sequence[Node]:
    body, length = equation.params["jaxpr"], equation.params["length"]

    # JAX's versions describe the operands differently, but the stacked ones show by their rank.
    def stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim > b.ndim for a, b in zip(outer, inner, strict=True))

    inputs, outputs = (
        stacked(equation.invars, body.in_avals),
        stacked(equation.outvars, body.out_avals),
    )
    carried = len(equation.outvars) - outputs
    fixed = len(args) - inputs - carried
    constants, state = args[:fixed], list(args[fixed : fixed + carried])
    # Spelling the turns out makes an index that follows the counter a constant.
    indexes = length <= MOST_CASES and re.search(r"dynamic_|gather|scatter", str(body))
    if not (inputs or outputs or indexes):
        return g.loop(
            [g.constant(0), *state],
            lambda now: g.map("lt", now[0], length),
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
