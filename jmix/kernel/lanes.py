"""The driver's loop on a CPU, where a vector holds one member in each of its lanes.

Members finish one at a time, and whatever is then computed for the newcomer would be computed for
all lanes. So newcomers are prepared a whole vector at a time, and wait for their lanes.
"""

import itertools
from collections.abc import Mapping, Sequence

from jmix.kernel.driver import Driver, Source, nodes_of
from jmix.kernel.graph import REFILLING, Graph, Node, invariants
from jmix.kernel.ir import Buffer, Function
from jmix.kernel.native import Processor
from jmix.kernel.program import MemberLayout, Program

# The most numbers that a waiting member may hold. Each takes scratch memory twice over.
_MOST_QUEUED = 2**17


def write_kernel(program: Program, layout: MemberLayout, saves: int, target: Processor) -> Source:
    """Trace a program and wrap it in the loop. `saves` is the number of saved times."""
    graph = Graph(target.most_inlined)
    driver = _OnCpu(graph, program, layout, saves)

    def source_with(lanes: int) -> Source:
        # A vector holds twice as many members in float32.
        lanes *= 8 // graph.precision.itemsize
        function = Function(lanes, graph.precision, target.unrolled_elements)
        return driver.source(function, target.accumulators)

    source = source_with(target.lanes)
    carried = sum(node.size for node in driver.progress)
    lanes = target.lanes_for(source.scratch, carried, has_subroutines=driver.f.has_subroutines)
    return source if lanes == target.lanes else source_with(lanes)


class _OnCpu(Driver):
    """Each input and output is an array of its own, with a row for each member."""

    def _signature(self) -> str:
        return (
            "@kernel(ptr %inputs, ptr %outputs, ptr %times, ptr noalias %work, i64 %start, "
            "i64 %stop)"
        )

    def _begin(self) -> None:
        self.next = self.f.local()
        self.f.write(self.next, 0, "%start", "i64")
        for number, (node, varied) in enumerate(zip(self.inputs, self.layout.varied, strict=True)):
            if node.size and not varied:
                array = self.f.read("%inputs", number, "ptr")
                for index in self._each(node.size):
                    self.f.store(self.buffers[node], index, self.f.splat(self.f.read(array, index)))

    def _share(self, nodes: Sequence[Node]) -> None:
        self.emitter.compute(nodes)
        wanted = [*self.fixed, *self.start, *invariants(nodes_of(self.reports), self.stepping)]
        sources = [node.args[0] if node.op == "take" else node for node in wanted]
        own = [node for node in sources if REFILLING in node.loops and node.op != "variable"]
        # Without steps, all lanes finish together.
        if not self.progress or sum(node.size for node in own) > _MOST_QUEUED:
            own = []
        self.waiting, self.prepared = ({x: self.f.buffer(x.size) for x in own} for _ in range(2))

    def _take_member(self, lane: str) -> str:
        f = self.f
        member = f.read(self.next, 0, "i64")
        f.write(self.next, 0, f.let(f"add i64 {member}, 1"), "i64")
        if self.waiting:
            place = f.let(f"urem i64 {f.let(f'sub i64 {member}, %start')}, {f.lanes}")
            with f.when(f.let(f"icmp eq i64 {place}, 0")), self.emitter.scope():
                self._queue(member)
            for node, buffer in self.waiting.items():
                for index in self._each(node.size):
                    value = f.read(self._vector(buffer, index), place)
                    f.write(self._vector(self.prepared[node], index), lane, value)
        self._load(self.buffers, lane, member)
        return member

    def _queue(self, first: str) -> None:
        """Prepare as many members as there are lanes, from this one on."""
        varied = itertools.compress(self.inputs, self.layout.varied)
        inputs = {node: self.emitter.allocate(node) for node in varied}
        with self.f.count(self.f.lanes) as place:
            self._load(inputs, place, self.f.let(f"add i64 {first}, {place}"))
        self.emitter.compute_apart(self.waiting)

    def _prepare(self) -> None:
        self.emitter.find_in(self.prepared)
        self.emitter.compute([*self.fixed, *self.start])

    def _load(self, buffers: Mapping[Node, Buffer], lane: str, member: str) -> None:
        f = self.f
        is_one, last = f.let(f"icmp slt i64 {member}, %stop"), f.let("sub i64 %stop, 1")
        member = f.let(f"select i1 {is_one}, i64 {member}, i64 {last}")
        for number, (node, varied) in enumerate(zip(self.inputs, self.layout.varied, strict=True)):
            if varied:
                array = f.read("%inputs", number, "ptr")
                self._transfer(buffers[node], lane, array, member, inward=True)

    def _write(self, buffers: Sequence[Buffer], lane: str, member: str, saved: str | None) -> None:
        f, first, row = self.f, 0, member
        if saved:
            first = len(self.reports)
            row = f.let(f"add i64 {f.let(f'mul i64 {member}, {self.saves}')}, {saved}")
        for number, buffer in enumerate(buffers, first):
            self._transfer(buffer, lane, f.read("%outputs", number, "ptr"), row, inward=False)

    def _transfer(self, buffer: Buffer, lane: str, array: str, row: str, *, inward: bool) -> None:
        """Copy between one lane of a buffer and one row of the caller's array."""
        f = self.f
        if not buffer.size:
            return
        outside = f.element(array, f.let(f"mul i64 {row}, {buffer.size}"))
        for index in self._each(buffer.size):
            inside = self._vector(buffer, index)
            if inward:
                f.write(inside, lane, f.read(outside, index))
            else:
                f.write(outside, index, f.read(inside, lane))

    def _vector(self, buffer: Buffer, index: int | str) -> str:
        return self.f.element(self.f.address(buffer), index, self.f.vector)
