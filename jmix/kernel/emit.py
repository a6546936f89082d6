"""Turns a graph into instructions.

A compiler would vectorise along an array, which fails when the array has two or five elements. Here
a vector holds one element of several members, so every operation fills it, whatever the shapes.

Spelling out every element is quickest for a few groups, but at a hundred the code would outgrow the
instruction cache and take minutes to compile. So small arrays become straight-line code and live in
registers, and large ones become loops. Moving data emits nothing: it makes a `View`.
"""

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jmix.kernel.arithmetic import OPERATIONS
from jmix.kernel.graph import Node, Shape, UnsupportedError, compact, positions, readers
from jmix.kernel.ir import Buffer, Function
from jmix.kernel.schedule import Pass, schedule
from jmix.kernel.symmetric import Triangle, products
from jmix.kernel.views import Index, Place, View


class Emitter:
    """Emits nodes into a function, and remembers where each one is."""

    def __init__(self, function: Function, accumulators: int) -> None:
        self.f = function
        self._accumulators = accumulators
        # An array has a View, a loop, call or guard a list of them, and a routine its Body.
        self._views: collections.ChainMap[Node, Any] = collections.ChainMap()
        self._tapes: dict[tuple[Shape, ...], Buffer] = {}

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """What is computed inside is forgotten afterwards."""
        self._views = self._views.new_child()
        yield
        self._views = self._views.parents

    def allocate(self, variable: Node) -> Buffer:
        view = self._views[variable] = self._blank(variable.shape, shared=variable.is_shared)
        assert isinstance(view.source, Buffer)
        return view.source

    def buffers(self, nodes: Sequence[Node]) -> list[Buffer]:
        """The buffers in which computed arrays lie."""
        views = (self._views[node] for node in nodes)
        return [view.source for view in views if isinstance(view.source, Buffer)]

    def value(self, node: Node) -> str:
        """The vector of a scalar node."""
        self.compute([node])
        return self._element(node, ())

    def copy(self, node: Node) -> Buffer:
        """A new buffer with a computed node's elements in row-major order."""
        buffer = self.f.buffer(node.size)
        self._fill(View(buffer, positions(node.shape)), node)
        return buffer

    def sources(self, variables: Sequence[Node], values: Sequence[Node]) -> list[Node]:
        """What `assign` must compute. A choice of a variable or its update is made in place."""
        sources: list[Node] = []
        for variable, value in zip(variables, values, strict=True):
            if value.op == "select" and value.args[2] is variable and value not in self._views:
                sources += value.args[:2]
            elif value is not variable:
                sources.append(value)
        return sources

    def assign(self, variables: Sequence[Node], values: Sequence[Node]) -> None:
        """Overwrite variables, all at the same instant."""
        pairs = [pair for pair in zip(variables, values, strict=True) if pair[0] is not pair[1]]
        sources = self.sources(variables, values)
        self.compute(sources)
        targets = [self._views[variable] for variable, _ in pairs]
        with self.scope():
            for source in dict.fromkeys(sources):
                if any(self._views[source].source is target.source for target in targets):
                    self._views[source] = View(self.copy(source), positions(source.shape))
            by_guard = collections.defaultdict(list)
            for target, (variable, value) in zip(targets, pairs, strict=True):
                by_guard[_changed_only_if(variable, value)].append((target, value))
            for wanted, guarded in by_guard.items():
                with self._if_any(wanted) if wanted else contextlib.nullcontext():
                    for target, value in guarded:
                        self._fill(target, value)

    def _if_any(self, flag: Node) -> contextlib.AbstractContextManager[None]:
        return self.f.when(self.f.any(self.value(flag)))

    def compute(self, roots: Sequence[Node], homes: Mapping[Node, View] | None = None) -> None:
        """Emit whatever the roots need that is not there yet, into `homes` if that saves a copy."""
        for step in schedule(roots, self._views):
            if isinstance(step, Pass):
                self._pass(step, homes or {})
            else:
                self._views[step] = self._emit(step)

    def _emit(self, node: Node) -> View | list[View]:
        match node.op:
            case "constant":
                core = np.ascontiguousarray(compact(node.data)).reshape(compact(node.data).shape)
                return View(core.ravel(), np.broadcast_to(positions(core.shape), node.shape))
            case "take":
                return self._views[node.args[0]].take(node.data)
            case "result":
                return self._views[node.args[0]][node.data]
            case "unsupported":
                raise UnsupportedError(f"the operation {node.data}")
            case "loop":
                return self._loop(node)
            case "rows":
                return self._rows(node)
            case "call":
                return self._call(node)
            case "guard":
                return self._guard(node)
            case "lookup":
                return self._lookup(node)
            case "blank_tape" | "tape_with" | "tape_row":
                return self._tape(node)
        buffer = self.f.buffer(node.size)
        for view, part in zip(
            _side_by_side(buffer, [part.shape for part in node.args]), node.args, strict=True
        ):
            self._fill(view, part)
        return View(buffer, positions(node.shape))

    def _call(self, node: Node) -> list[View]:
        routine, f = node.data, self.f
        variables, results = routine.data
        shapes, size = [result.shape for result in results], sum(result.size for result in results)
        if routine not in self._views:
            sizes = [size, *(variable.size for variable in variables)]
            with f.subroutine(sizes) as body, self.scope():
                self.find_in(dict(zip(variables, body.parameters[1:], strict=True)))
                self._compute_into(_side_by_side(body.parameters[0], shapes), results)
            self._views[routine] = body
        buffers = [f.buffer(size), *map(self._whole, node.args[: len(variables)])]
        f.call(self._views[routine], buffers)
        return _side_by_side(buffers[0], shapes)

    def _whole(self, node: Node) -> Buffer:
        """A buffer that begins with a computed node's elements in row-major order."""
        view = self._views[node]
        is_plain = isinstance(view.source, Buffer) and not (view.source.shared or view.shift)
        is_whole = is_plain and np.array_equal(view.where, positions(node.shape))
        return view.source if is_whole else self.copy(node)

    def _loop(self, node: Node) -> list[View]:
        variables, going, updates = node.data
        for variable in variables:
            self.allocate(variable)
        self.assign(variables, node.args[: len(variables)])
        with self.f.repeat() as only_if, self.scope():
            only_if(self.f.any(self.value(going)))
            self.f.mind_the_time()
            # A running total that nothing else reads is added to in place.
            reading = readers([going, *updates])
            totals = {
                new: old
                for old, new in zip(variables, updates, strict=True)
                if new.op == "add" and reading.get(old) == {new} and not reading[new]
                if updates.count(new) == 1 and old not in updates
            }
            others = [totals.get(new, new) for new in updates]
            homes = {new: self._views[old] for new, old in totals.items()}
            self.compute([*totals, *self.sources(variables, others)], homes)
            self.assign(variables, others)
        return [self._views[variable] for variable in variables]

    def _strided(self, node: Node) -> View:
        view = self._views[node]
        return view if view.strides is not None else View(self.copy(node), positions(node.shape))

    def _lookup(self, node: Node) -> View:
        """Each lane's row is fetched for all lanes, and kept by those that want the same."""
        f, table, view = self.f, self._strided(node.args[0]), self._blank(node.shape)
        wanted, row = self.value(node.args[1]), Node("variable", (), node.shape)
        with f.count(f.lanes) as lane, self.scope():
            number = f.integer(wanted, lane)
            self._views[row] = table.row(f, number)
            same = OPERATIONS["eq"].emit(
                f, wanted, f.splat(f.pure(f"sitofp i64 {number} to {f.real}"))
            )
            for places in self._tiles(node.shape, self._map_tile(node.shape)):
                for place in places:
                    new, old = self._element(row, place), view.load(f, place)
                    view.store(f, place, f.choose(f.truth(same), new, old))
        return view

    def _tape(self, node: Node) -> View | list[View]:
        f, shapes = self.f, [shape[1:] for shape in node.data]
        width, stand_in = sum(map(math.prod, shapes)), View(np.zeros(1), positions(()))
        if node.op == "blank_tape":
            self._tapes[node.data] = f.buffer(node.data[0][0] * width)
            return stand_in
        shift = f.pure(f"mul nsw i64 {f.integer(self.value(node.args[0]))}, {width}")
        row = _side_by_side(self._tapes[node.data], shapes, shift)
        if node.op == "tape_with":
            for view, part in zip(row, node.args[2:], strict=True):
                self._fill(view, part)
            return stand_in
        parts = [Node("variable", (), shape) for shape in shapes]
        self._views.update(zip(parts, row, strict=True))
        return [View(self.copy(part), positions(part.shape)) for part in parts]

    def _rows(self, node: Node) -> list[View]:
        (rows, results), length = node.data, node.args[0].shape[0]
        stacks = [self._strided(stack) for stack in node.args[: len(rows)]]
        views = [self._blank((length, *result.shape)) for result in results]
        with self.f.count(length) as counter, self.scope():
            for row, stack in zip(rows, stacks, strict=True):
                self._views[row] = stack.row(self.f, counter)
            self._compute_into([view.row(self.f, counter) for view in views], results)
        return views

    def compute_apart(self, buffers: Mapping[Node, Buffer]) -> None:
        """Compute nodes into buffers, and forget all that was computed on the way."""
        homes = [View(buffer, positions(node.shape)) for node, buffer in buffers.items()]
        with self.scope():
            self._compute_into(homes, [*buffers])
        self.find_in(buffers)

    def find_in(self, buffers: Mapping[Node, Buffer]) -> None:
        """Take nodes for computed, with their elements in these buffers in row-major order."""
        self._views.update({node: View(at, positions(node.shape)) for node, at in buffers.items()})

    def _compute_into(self, homes: Sequence[View], results: Sequence[Node]) -> None:
        self.compute(results, dict(zip(results, homes, strict=True)))
        for view, result in zip(homes, results, strict=True):
            if self._views[result] is not view:
                self._fill(view, result)

    def _guard(self, node: Node) -> list[View]:
        views = [self._blank(result.shape) for result in node.data]
        with self._if_any(node.args[0]), self.scope():
            self.compute(node.data)
            for view, result in zip(views, node.data, strict=True):
                self._fill(view, result)
        return views

    def _blank(self, shape: Shape, *, shared: bool = False) -> View:
        return View(self.f.buffer(math.prod(shape), shared=shared), positions(shape))

    def _fill(self, view: View, node: Node) -> None:
        self._map(node.shape, {node: view})

    def _map_tile(self, shape: Shape) -> Shape:
        if math.prod(shape) <= self.f.unrolled_elements:
            return shape
        # A short last axis is spelled out, since a loop of a few turns is mostly overhead.
        return (*[1] * (len(shape) - 1), shape[-1] if shape[-1] <= 6 else 2)

    def _map(self, shape: Shape, targets: Mapping[Node, View]) -> None:
        for places in self._tiles(shape, self._map_tile(shape)):
            for place in places:
                self._at(place, targets, [])

    def _at(self, place: Place, targets: Mapping[Node, View], terms: Sequence[Node]) -> list[str]:
        """Store each target's element at one place, and give each term's."""
        known: dict[Node, str] = {}
        values = [self._element(node, place, known) for node in (*targets, *terms)]
        for view, value in zip(targets.values(), values, strict=False):
            view.store(self.f, place, value)
        return values[len(targets) :]

    def _pass(self, work: Pass, homes: Mapping[Node, View]) -> None:
        views = {
            node: homes.get(node) or self._blank(node.shape, shared=node.is_shared)
            for node in (*work.stored, *work.reductions)
        }
        stored = {node: views[node] for node in work.stored}
        if by_matrix := products(work):
            for alike in by_matrix:
                totals = [views[each.total] for each in alike]
                Triangle(self.f, alike, totals, self._element).emit(
                    registers=2 * self._accumulators
                )
        elif work.reductions:
            self._reduce(work.shape, stored, {node: views[node] for node in work.reductions})
        else:
            self._map(work.shape, stored)
        self._views.update(views)

    def _reduce(
        self, shape: Shape, stored: Mapping[Node, View], reductions: Mapping[Node, View]
    ) -> None:
        f, first = self.f, next(iter(reductions))
        axis, outer = first.data[1], first.shape
        operations = [OPERATIONS[node.data[0]] for node in reductions]
        combiners = [functools.partial(operation.emit, f) for operation in operations]
        terms = [node.args[0] for node in reductions]
        # Spelled out, a large vector field spills registers and overflows the decoder's cache.
        roomy = outer and not f.has_subroutines
        looped = math.prod(shape) > (f.unrolled_terms if roomy else f.unrolled_elements)
        tile = _tile(outer, max(self._accumulators // len(terms), 1)) if looped else outer
        for places in self._tiles(outer, tile):
            # With few sums in flight, split each, so that no addition waits for the one before.
            ways = 2 if len(places) * len(terms) <= 2 and shape[axis] >= 4 else 1
            slots = positions((len(places), len(terms), ways))
            sums = f.buffer(slots.size)
            for (_, number, _), slot in np.ndenumerate(slots):
                f.store(sums, int(slot), f.number(operations[number].identity or 0))
            for indices in self._along(shape[axis], ways if looped else shape[axis]):
                for turn, index in enumerate(indices):
                    for place, row in zip(places, slots[..., turn % ways].tolist(), strict=True):
                        values = self._at((*place[:axis], index, *place[axis:]), stored, terms)
                        for slot, combine, value in zip(row, combiners, values, strict=True):
                            f.store(sums, slot, combine(f.load(sums, slot), value))
            for place, row in zip(places, slots.tolist(), strict=True):
                for view, combine, parts in zip(reductions.values(), combiners, row, strict=True):
                    total = functools.reduce(combine, (f.load(sums, slot) for slot in parts))
                    view.store(self.f, place, total)

    def _along(self, length: int, tile: int) -> Iterator[list[Index]]:
        """Cover an axis in tiles: the whole ones in a loop, if several, and then the rest."""
        looped = length // tile * tile if length >= 2 * tile > 0 else 0
        if looped:
            with self.f.count(looped, tile) as counter:
                yield [Index(offset, counter) for offset in range(tile)]
        for start in range(looped, length, max(tile, 1)):
            yield [Index(offset) for offset in range(start, min(start + tile, length))]

    def _tiles(self, shape: Shape, tile: Shape) -> Iterator[list[Place]]:
        if not shape:
            yield [()]
            return
        for indices in self._along(shape[0], tile[0]):
            for places in self._tiles(shape[1:], tile[1:]):
                yield [(index, *place) for index in indices for place in places]

    def _element(self, node: Node, place: Place, known: dict[Node, str] | None = None) -> str:
        known = {} if known is None else known
        if node not in self._views:
            if node not in known:
                args = [self._element(arg, place, known) for arg in node.args]
                known[node] = OPERATIONS[node.op].emit(self.f, *args)
            return known[node]
        return self._views[node].load(self.f, place)


def _changed_only_if(variable: Node, value: Node) -> Node | None:
    """The flag of a guard, if the value is that guard's result or else the variable itself."""
    if value.op == "select" and value.args[2] is variable and value.args[1].op == "result":
        test, guard = value.args[0], value.args[1].args[0]
        flag = test.args[0] if test.op == "take" else test
        if guard.op == "guard" and guard.args[0] is flag and value.size > 1:
            return flag
    return None


def _side_by_side(buffer: Buffer, shapes: Sequence[Shape], shift: str | None = None) -> list[View]:
    starts = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [
        View(buffer, np.asarray(start + positions(shape)), shift)
        for shape, start in zip(shapes, starts, strict=False)
    ]


def _tile(shape: Shape, budget: int) -> Shape:
    """A block of at most `budget` elements, near square, so that each load serves several."""
    tile = [1] * len(shape)
    wide = [axis for axis, length in enumerate(shape) if length > 1][-2:]
    for axis in sorted(wide, key=lambda axis: shape[axis]):
        last = axis == max(wide, key=lambda axis: (shape[axis], axis))
        tile[axis] = min(shape[axis], budget if last else math.isqrt(budget))
        budget //= tile[axis]
    return tuple(tile)
