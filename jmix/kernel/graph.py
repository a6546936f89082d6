"""A small language of arrays, into which JAX programs are traced and from which code is emitted.

Every element has one floating-point type, booleans and integers too. Each way to move data
(slicing, reshaping, broadcasting, transposing, gathering) is one operation, `take`, with a fixed
array of positions, so it costs nothing at run time. Equal nodes are made once, and constants are
folded as they meet.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Int, Shaped
from numpy.typing import ArrayLike

from jmix.kernel.arithmetic import OPERATIONS

Shape = tuple[int, ...]
Positions = Int[np.ndarray, "*shape"]

# The loops that every kernel has: one turn for all members, and a turn whenever lanes are refilled.
ONCE, REFILLING = 0, 1

# In a loop over directions, spelling a call out lets the part that they share be hoisted.
_MOST_INLINED_IN_ROWS = 240

_SERIAL = itertools.count()


class UnsupportedError(Exception):
    """The program does something for which the fused back end has no code."""


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """An array. `args` are computed before it; a loop or a guard keeps its own body in `data`."""

    op: str
    args: tuple["Node", ...]
    shape: Shape
    data: Any = None
    # The loops whose variables it depends on. Inner loops have higher numbers.
    loops: frozenset[int] = frozenset()
    serial: int = dataclasses.field(default_factory=lambda: next(_SERIAL))
    # Whether the program has said that this matrix equals its transpose.
    symmetric: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_shared(self) -> bool:
        """Whether it is the same for all members."""
        return self.loops <= {ONCE}

    @property
    def uniform(self) -> float | None:
        """The value of a constant that is the same everywhere."""
        if self.op == "constant" and self.size and compact(self.data).size == 1:
            return float(self.data.flat[0])
        return None


def precision() -> np.dtype:
    """The floating-point type to which JAX is set in this thread."""
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)


def compact(array: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
    """The array with each broadcast axis cut to length 1."""
    return array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]


def positions(shape: Shape) -> Positions:
    """Each element's place in row-major order."""
    return np.arange(math.prod(shape)).reshape(shape)


def compose(values: Shaped[np.ndarray, "..."], where: Positions) -> Shaped[np.ndarray, "..."]:
    """The values at these row-major positions, without filling in broadcast axes."""
    return np.broadcast_to(values.flat[compact(where)], where.shape)


def invariants(roots: Iterable[Node], loop: int) -> list[Node]:
    """The outermost nodes under `roots` that do not change within a loop."""
    outermost, seen, stack = [], set(), list(roots)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            if max(node.loops, default=-1) < loop:
                outermost.append(node)
            else:
                stack.extend(node.args)
    return outermost


def readers(roots: Iterable[Node]) -> dict[Node, set[Node]]:
    """Each node under the roots, with those that read it."""
    reading: dict[Node, set[Node]] = {root: set() for root in roots}
    stack = list(reading)
    while stack:
        node = stack.pop()
        for arg in node.args:
            if arg not in reading:
                stack.append(arg)
            reading.setdefault(arg, set()).add(node)
    return reading


def _is_spread(node: Node) -> bool:
    return node.op == "take" and node.args[0].size < node.size


def _returned(results: Iterable[Node], loop: int) -> Iterator[Node]:
    """What a subroutine must give back, so that its caller can make these results."""

    @functools.cache
    def is_made_of_less(node: Node) -> bool:
        if loop not in node.loops or _is_spread(node):
            return True
        return node.op in OPERATIONS and node.size > 1 and all(map(is_made_of_less, node.args))

    stack, seen = list(results)[::-1], set()
    while stack:
        node = stack.pop()
        if node not in seen and loop in node.loops and node.op != "variable":
            seen.add(node)
            if _is_spread(node) or (len(node.shape) > 1 and is_made_of_less(node)):
                stack += node.args
            else:
                yield node


class Graph:
    """Makes nodes, in JAX's precision. Calls of up to `most_inlined` operations are spelled out."""

    def __init__(self, most_inlined: float = math.inf) -> None:
        self.precision, self.most_inlined = precision(), most_inlined
        # This type holds every integer below 2**digits.
        self.digits = np.finfo(self.precision).nmant + 1
        self._known: dict[Hashable, Node] = {}
        self._routines: dict[Hashable, tuple[Node, int, list[Node], list[Node]]] = {}
        self._loops = itertools.count(REFILLING + 1)
        # How many bodies of `each_row` are being traced.
        self.rows_open = 0

    def _node(self, op: str, args: Sequence[Node], shape: Shape, data: object = None) -> Node:
        detail = data
        if isinstance(data, np.ndarray):
            detail = (compact(data).shape, compact(data).tobytes())
        key = (op, tuple(args), shape, detail)
        if key not in self._known:
            loops = frozenset().union(*(arg.loops for arg in args))
            self._known[key] = Node(op, tuple(args), shape, data, loops)
        return self._known[key]

    def constant(self, value: ArrayLike) -> Node:
        value = np.asarray(value)
        with np.errstate(over="ignore"):
            core = compact(value).astype(self.precision).astype(np.float64)
        # Compared by their bits, since 0 equals -0 and NaN equals nothing.
        if core.size and (core.view(np.int64) == core.flat[0].view(np.int64)).all():
            core = np.array(core.flat[0])
        return self._node("constant", (), value.shape, np.broadcast_to(core, value.shape))

    def new_loop(self) -> int:
        return next(self._loops)

    def variable(self, shape: Shape, loop: int) -> Node:
        """An array that a loop overwrites."""
        return Node("variable", (), shape, loops=frozenset([loop]))

    def unsupported(self, name: str, shape: Shape, args: Sequence[Node]) -> Node:
        """Stands for an unknown operation, which matters only if its result is used."""
        return self._node("unsupported", args, shape, name)

    def take(self, node: Node, where: Positions) -> Node:
        """The elements of a node at fixed row-major positions."""
        where = np.asarray(where)
        if node.op == "constant":
            return self.constant(compose(node.data, where))
        if node.op == "take":
            node, where = node.args[0], compose(node.data, where)
        if where.shape == node.shape and np.array_equal(where, positions(node.shape)):
            return node
        if node.symmetric and np.array_equal(where, positions(node.shape).T):
            return node
        if node.op == "mul" and where.size == node.size and all(map(_is_spread, node.args)):
            # An outer product is made where it is used, in that layout, and so is never stored.
            return self.map("mul", *(self.take(arg, where) for arg in node.args))
        if node.op == "join" and where.size:
            start, low, high = 0, compact(where).min(), compact(where).max()
            for part in node.args:
                if start <= low and high < start + part.size:
                    return self.take(part, np.broadcast_to(compact(where) - start, where.shape))
                start += part.size
        return self._node("take", (node,), where.shape, where)

    def rearrange(self, move: Callable[..., Positions | list[Positions]], *nodes: Node) -> Any:
        """Do to nodes what `move` does to NumPy arrays, if it only moves elements about.

        It gives a node, or a list of them where `move` gives a list.
        """
        starts = itertools.accumulate((node.size for node in nodes), initial=0)
        moved = move(*(positions(n.shape) + start for n, start in zip(nodes, starts, strict=False)))
        if len(nodes) == 1:
            joined = nodes[0]
        elif all(node.op == "constant" for node in nodes):
            joined = self.constant(np.concatenate([node.data.ravel() for node in nodes]))
        else:
            joined = self._node("join", nodes, (sum(node.size for node in nodes),))
        if isinstance(moved, list | tuple):
            return [self.take(joined, where) for where in moved]
        return self.take(joined, moved)

    def broadcast(self, node: Node, shape: Shape) -> Node:
        if node.shape == shape:
            return node
        return self.take(node, np.broadcast_to(positions(node.shape), shape))

    def map(self, op: str, *operands: Node | float) -> Node:
        """An elementwise operation, with NumPy's broadcasting."""
        args = [arg if isinstance(arg, Node) else self.constant(arg) for arg in operands]
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        if all(arg.op == "constant" for arg in args):
            with np.errstate(all="ignore"):
                folded = OPERATIONS[op].fold(*(compact(arg.data) for arg in args))
            return self.constant(np.broadcast_to(folded, shape))
        if op == "select" and args[0].uniform is not None:
            return self.broadcast(args[1] if args[0].uniform else args[2], shape)
        if op == "select" and args[1] is args[2]:
            return self.broadcast(args[1], shape)
        # XLA drops these too, though x + 0 is not x for x = -0. x * 0 stays, since x may be NaN.
        if op in ("add", "mul"):
            for neutral, other in (args, args[::-1]):
                if neutral.uniform == OPERATIONS[op].identity:
                    return self.broadcast(other, shape)
        args = [self.broadcast(arg, shape) for arg in args]
        # Work on the repeats of broadcast operands is done once, and broadcast afterwards.
        core = np.broadcast_shapes(
            *(compact(a.data).shape if a.op in ("take", "constant") else shape for a in args)
        )
        if core != shape and math.prod(shape):
            corner = tuple(slice(length) for length in core)
            cut = [
                self.constant(a.data[corner])
                if a.op == "constant"
                else self.take(a.args[0], a.data[corner])
                for a in args
            ]
            return self.broadcast(self.map(op, *cut), shape)
        return self._node(op, args, shape)

    def reduce(self, op: str, node: Node, axes: Iterable[int]) -> Node:
        for axis in sorted(axes, reverse=True):
            shape = node.shape[:axis] + node.shape[axis + 1 :]
            if node.shape[axis] == 0:
                node = self.broadcast(self.constant(OPERATIONS[op].identity or 0), shape)
            elif node.shape[axis] == 1:
                node = self.take(node, positions(shape))
            elif node.op == "constant":
                node = self.constant(cast(np.ufunc, OPERATIONS[op].fold).reduce(node.data, axis))
            else:
                node = self._node("reduce", (node,), shape, (op, axis))
        return node

    def contract(self, left: Node, right: Node) -> Node:
        """The sum of products over the last axis of two arrays that broadcast."""
        shape = np.broadcast_shapes(left.shape, right.shape)
        if math.prod(shape) == 0 or left.op == right.op == "constant":
            return self.reduce("add", self.map("mul", left, right), [len(shape) - 1])
        # Not through `map`, whose shortcuts could spell out all the products.
        products = self._node("mul", [self.broadcast(x, shape) for x in (left, right)], shape)
        return self.reduce("add", products, [len(shape) - 1])

    def loop(
        self,
        start: Sequence[Node],
        goes_on: Callable[[list[Node]], Node],
        body: Callable[[list[Node]], list[Node]],
    ) -> list[Node]:
        """A while loop. It runs while any lane goes on, and the other lanes keep their values."""
        number = self.new_loop()
        variables = [self.variable(node.shape, number) for node in start]
        tests = goes_on(variables)
        # A loop under vmap has a test for each element of its variables' leading axes.
        going, updates = self.reduce("or", tests, range(len(tests.shape))), []
        for new, old in zip(body(variables), variables, strict=True):
            aligned = tests.shape + (1,) * (len(old.shape) - len(tests.shape))
            chosen = self.map("select", self.take(tests, positions(aligned)), new, old)
            updates.append(new if tests.op == "any_lane" else chosen)
        args = (*start, *invariants([going, *updates], number))
        loops = frozenset().union(*(arg.loops for arg in args))
        return self._results(Node("loop", args, (), (variables, going, updates), loops), start)

    def each_row(
        self, stacks: Sequence[Node], body: Callable[[list[Node]], list[Node]]
    ) -> list[Node]:
        """A loop over the first axis of some arrays, whose results are stacked along it."""
        number, length = self.new_loop(), stacks[0].shape[0]
        rows = [self.variable(stack.shape[1:], number) for stack in stacks]
        self.rows_open += 1
        results = body(rows)
        self.rows_open -= 1
        args = (*stacks, *invariants(results, number))
        loops = frozenset().union(*(arg.loops for arg in args))
        node = Node("rows", args, (), (rows, results), loops)
        return [
            self._node("result", (node,), (length, *each.shape), place)
            for place, each in enumerate(results)
        ]

    def guard(self, wanted: Node, operands: Sequence[Node], results: Sequence[Node]) -> list[Node]:
        """Results that are computed from the operands only if some lane wants them."""
        if all(node.op == "constant" or node in operands for node in results):
            return list(results)
        return self._results(self._node("guard", (wanted, *operands), (), tuple(results)), results)

    def call(
        self, key: Hashable, body: Callable[[list[Node]], list[Node]], operands: Sequence[Node]
    ) -> list[Node]:
        """A call of code that is emitted once for all calls with this key.

        Whatever goes in or out is copied, so as little as possible does. Operands that are fixed
        for each member are built into the code, and what depends on them alone is still computed
        ahead. Those that it never reads are not passed, which keeps sinks and counters out of a
        solver's stages. A matrix that is made of vectors comes back as those vectors.

        If few operations are then left, they are spelled out, and fuse with the caller's passes.
        """
        fixed = tuple(node if node.loops <= {ONCE, REFILLING} else None for node in operands)
        if (key, fixed) not in self._routines:
            number = self.new_loop()
            pairs = zip(operands, fixed, strict=True)
            inputs = [built_in or self.variable(node.shape, number) for node, built_in in pairs]
            results = body(inputs)
            returned = list(dict.fromkeys(_returned(results, number)))
            read = readers(returned)
            variables = [node for node in inputs if number in node.loops and node in read]
            routine = Node(
                "routine", tuple(invariants(returned, number)), (), (variables, returned)
            )
            self._routines[key, fixed] = routine, number, inputs, results
        routine, number, inputs, results = self._routines[key, fixed]
        work = sum(number in n.loops and n.op in OPERATIONS for n in readers(routine.data[1]))
        if work <= max(self.most_inlined, _MOST_INLINED_IN_ROWS if self.rows_open else 0):
            return body(list(operands))
        (variables, returned), outside = routine.data, dict(zip(inputs, operands, strict=True))
        call = self._node(
            "call", (*map(outside.__getitem__, variables), *routine.args), (), routine
        )
        outside.update(zip(returned, self._results(call, returned), strict=True))

        def rebuilt(node: Node) -> Node:
            if node in outside or number not in node.loops:
                return outside.get(node, node)
            if node.op == "take":
                return self.take(rebuilt(node.args[0]), node.data)
            return self.map(node.op, *map(rebuilt, node.args))

        return [rebuilt(node) for node in results]

    def lookup(self, table: Node, row: Node) -> Node:
        """The row of a table that each lane names, which must be one that it has."""
        return self._node("lookup", (table, row), table.shape[1:])

    def tape(self, op: str, shapes: tuple[Shape, ...], *args: Node) -> list[Node]:
        """Make, write or read the tape whose columns have these shapes.

        The tape itself is no node. A number stands in for it, and only puts its uses in order.
        """
        node = self._node(op, args, (), shapes)
        if op == "tape_row":
            return [self._node("result", (node,), each[1:], i) for i, each in enumerate(shapes)]
        return [node] * len(shapes)

    def _results(self, node: Node, like: Sequence[Node]) -> list[Node]:
        return [self._node("result", (node,), each.shape, i) for i, each in enumerate(like)]
