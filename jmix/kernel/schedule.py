"""Orders a graph's nodes, and fuses those that can share one pass over their elements.

Computing the nodes one by one would write every intermediate array to memory and read it back, and
that traffic would cost more than the arithmetic. So a node that one expression uses is folded into
it, and the nodes that remain share a pass if they have one shape and are ready together.

An elementwise result is stored only if something outside its pass reads it. So a matrix product is
a sum over products that are never kept, and two products with one matrix read it once.
"""

import collections
import dataclasses
from collections.abc import Container, Iterator, Sequence

from jmix.kernel.arithmetic import OPERATIONS
from jmix.kernel.graph import Node, Shape

# Bounds the emitter's recursion, and the time spent looking for nodes to fuse.
_DEEPEST_EXPRESSION = 40
_LOOK_AHEAD = 120
# A pass with more results runs out of registers.
_MOST_FUSED = 4


@dataclasses.dataclass
class Pass:
    """Elementwise results and reductions along one axis, all over the same shape."""

    shape: Shape
    stored: list[Node]
    reductions: list[Node]


def schedule(roots: Sequence[Node], computed: Container[Node]) -> Iterator[Node | Pass]:
    """The steps that compute the roots. Each must be in `computed` before the next is asked for."""
    reads = _expressions(roots, computed)
    readers = collections.defaultdict(set)
    for node, leaves in reads.items():
        for leaf in leaves:
            readers[leaf].add(node)
    waiting = list(reads)
    while waiting:
        first = waiting.pop(0)
        if (shape := _domain(first)) is None:
            yield first
            continue
        fused = [first]
        ahead = waiting[:_LOOK_AHEAD] if first.size > 1 or first.op == "reduce" else []
        for node in ahead:
            missing = [leaf for leaf in reads[node] if leaf not in computed]
            if not missing and node.op in ("constant", "take"):
                yield node
            elif not missing and _domain(node) == ():
                yield Pass((), [node], [])
            elif _domain(node) == shape and _fits(node, missing, fused):
                fused.append(node)
            else:
                continue
            waiting.remove(node)
        kept = [n for n in fused if n.op != "reduce" and (n in roots or readers[n] - set(fused))]
        yield Pass(shape, kept, [node for node in fused if node.op == "reduce"])


def _domain(node: Node) -> Shape | None:
    """The shape over which a node loops, if it can be fused."""
    if node.op == "reduce":
        return node.args[0].shape
    return node.shape if node.op in OPERATIONS else None


def _fits(node: Node, missing: list[Node], fused: list[Node]) -> bool:
    axes = {each.data[1] for each in (*fused, node) if each.op == "reduce"}
    inside = all(leaf in fused and leaf.op != "reduce" for leaf in missing)
    return inside and len(axes) <= 1 and len(fused) < _MOST_FUSED


def _reads_once(user: Node | None) -> bool:
    return user is not None and (_domain(user) is not None or user.op == "join")


def _expressions(roots: Sequence[Node], computed: Container[Node]) -> dict[Node, set[Node]]:
    """The nodes to compute, in the program's order, each with those that it reads.

    An elementwise node that only one expression uses becomes part of it. So does a change of sign
    with any number of users, since it costs less to repeat than to store.
    """
    users: dict[Node, set[Node | None]] = collections.defaultdict(set)
    stack: list[tuple[Node, Node | None]] = [(root, None) for root in roots]
    while stack:
        node, user = stack.pop()
        if node not in computed:
            if node not in users:
                stack.extend((arg, node) for arg in node.args)
            users[node].add(user)
    order = sorted(users, key=lambda node: node.serial)
    # The expression in which each node is used.
    whole: dict[Node | None, Node | None] = {None: None}
    for node in reversed(order):
        first, *others = {whole[user] for user in users[node]}
        is_part = node.op in OPERATIONS and all(x and _domain(x) is not None for x in users[node])
        whole[node] = first if is_part and not others else node
    reads: dict[Node, set[Node]] = {}
    inlined: dict[Node, tuple[int, set[Node]]] = {}
    for node in order:
        parts = [inlined.get(arg, (0, {arg})) for arg in node.args]
        depth = 1 + max((depth for depth, _ in parts), default=0)
        leaves = set().union(*(leaves for _, leaves in parts))
        is_sign = node.op in ("abs", "neg") and depth == 1
        worthwhile = len(users[node]) == 1 or whole[node] is not node or is_sign
        possible = node.op in OPERATIONS and all(map(_reads_once, users[node]))
        if worthwhile and possible and depth < _DEEPEST_EXPRESSION:
            inlined[node] = (depth, leaves)
        else:
            reads[node] = leaves
    return reads
