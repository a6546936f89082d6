"""The driver's loop on a CPU, where a vector holds one member in each of its lanes."""

from collections.abc import Sequence

from jmix.kernel.driver import Driver, Source
from jmix.kernel.graph import Graph
from jmix.kernel.ir import Buffer, Function
from jmix.kernel.native import Processor
from jmix.kernel.program import MemberLayout, Program


def write_kernel(program: Program, layout: MemberLayout, saves: int, target: Processor) -> Source:
    """Trace a program and wrap it in the loop. `saves` is the number of saved times."""
    graph = Graph(target.most_inlined)
    driver = _OnCpu(graph, program, layout, saves)
    # A vector holds twice as many members in float32.
    times = 8 // graph.precision.itemsize
    source = driver.source(Function(times * target.lanes, graph.precision), target.accumulators)
    carried = sum(node.size for node in driver.progress)
    lanes = target.lanes_for(source.scratch, carried, has_subroutines=driver.f.has_subroutines)
    if lanes == target.lanes:
        return source
    return driver.source(Function(times * lanes, graph.precision), target.accumulators)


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
        with self.f.count(self.f.lanes) as lane:
            self._load(lane, "%start")

    def _take_member(self) -> str:
        member = self.f.read(self.next, 0, "i64")
        self.f.write(self.next, 0, self.f.let(f"add i64 {member}, 1"), "i64")
        return member

    def _load(self, lane: str, member: str) -> None:
        for number, (node, varied) in enumerate(zip(self.inputs, self.layout.varied, strict=True)):
            if varied:
                array = self.f.read("%inputs", number, "ptr")
                self._transfer(self.buffers[node], lane, array, member, inward=True)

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
            inside = f.element(f.address(buffer), index, f.vector)
            if inward:
                f.write(inside, lane, f.read(outside, index))
            else:
                f.write(outside, index, f.read(inside, lane))
