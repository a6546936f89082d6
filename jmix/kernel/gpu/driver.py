"""The driver's loop on a GPU.

A lane is a thread, and the lanes that step together are the 32 threads of a warp. Left to leave the
inner loop one by one, they would wait there for the slowest, so they vote on it.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

from jmix.kernel.driver import Driver, Source, nodes_of
from jmix.kernel.graph import Graph, Node, readers
from jmix.kernel.ir import Buffer
from jmix.kernel.program import MemberLayout, Program
from jmix.kernel.thread import Thread

# With one more small array, these stay within the 4 kB that a GPU kernel's arguments may take.
_MOST_ARGUMENTS = 400


def write_gpu_kernel(program: Program, layout: MemberLayout, saves: int) -> Source:
    """Trace a program and wrap it in the loop of one thread."""
    # A subroutine's operands go through memory, which on a GPU is off the chip.
    graph = Graph(most_inlined=math.inf)
    return _OnGpu(graph, program, layout, saves).source(Thread(graph.precision), accumulators=8)


def _read_at_each_step(roots: Sequence[Node], loop: int) -> set[Node]:
    """The nodes that each turn of a loop reads, leaving out the rare work under its guards."""
    seen, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if node.op == "take" or max(node.loops, default=-1) >= loop:
                stack.extend(node.args[:1] if node.op == "guard" else node.args)
    return seen


class _OnGpu(Driver):
    """Each input is a table, and so are the outputs, with a column for each of `%stop` members.

    So threads that take members together read and write neighbouring addresses. An input's table is
    in float64, and `%places` says where it begins. What all members share follows the saved times,
    and the first small arrays of it are also given as arguments. An array that the steps seldom
    read stays in its table.

    A thread takes no member after `%soft` cycles, and ends after `%hard`. `%taken` and `%finished`
    then tell the host what is left.
    """

    f: Thread

    def _begin(self) -> None:
        f = self.f
        f.outside = self.saves + 1
        f.write(self.members, 0, 0, "i64")
        often = _read_at_each_step([*self.advanced, self.done], self.stepping)
        for number, node in enumerate(itertools.compress(self.inputs, self.layout.varied)):
            if node.size > 1 and node not in often:
                f.elsewhere[self.buffers[node]] = functools.partial(self._fetch, number)
        for node, varied in zip(self.inputs, self.layout.varied, strict=True):
            if varied:
                continue
            if node.size <= f.unrolled_elements and len(self.arguments) < _MOST_ARGUMENTS:
                for offset in range(node.size):
                    f.store(self.buffers[node], offset, f"%shared{f.outside + offset}")
                self.arguments += range(f.outside, f.outside + node.size)
                f.outside += node.size
            else:
                f.share(self.buffers[node])

    def _share(self, nodes: Sequence[Node]) -> None:
        f, given = self.f, self.f.outside
        nodes = [node.args[0] if node.op == "take" else node for node in nodes]
        # A tape is no node, and each thread must have its own.
        common = [
            node
            for node in dict.fromkeys(nodes)
            if node.op != "variable" and all(x.op != "blank_tape" for x in readers([node]))
        ]
        if common:
            buffers = {node: f.share(f.buffer(node.size)) for node in common}
            with f.alone(f.let("icmp eq i64 %stop, 0")):
                self.emitter.compute_apart(buffers)
        self.common = f.outside - given
        self._load()

    def _take_member(self, lane: str) -> str:
        f = self.f
        count = f.let(f"zext i1 {(has_time := f.has_time('%soft'))} to i64")
        member = f.let(f"atomicrmw add ptr %taken, i64 {count} monotonic")
        member = f.let(f"select i1 {has_time}, i64 {member}, i64 %stop")
        with f.when(f.let(f"icmp slt i64 {member}, %stop")):
            f.write(self.members, lane, member, "i64")
            self._load()
        return member

    def _load(self) -> None:
        for number, node in enumerate(itertools.compress(self.inputs, self.layout.varied)):
            if self.buffers[node] not in self.f.elsewhere:
                for offset in self._each(node.size):
                    self.f.store(self.buffers[node], offset, self._fetch(number, offset))

    def _fetch(self, number: int, offset: int | str) -> str:
        """One number of the thread's member, from the table of an input."""
        f = self.f
        # Unless this is volatile, the assembler keeps every address in a register.
        first = f.pure(f"load volatile i64, ptr {f.element('%places', number, 'i64')}")
        member = f.pure(f"load i64, ptr {self.members}")
        column = f.element(f.element("%inputs", first, "double"), member, "double")
        value = f.pure(f"load double, ptr {self._below(column, offset, 'double')}")
        return value if f.real == "double" else f.let(f"fptrunc double {value} to float")

    def _write(self, buffers: Sequence[Buffer], lane: str, member: str, saved: str | None) -> None:
        f = self.f
        row = sum(node.size for node in nodes_of(self.reports)) if saved else 0
        for buffer in buffers:
            column = f.element("%outputs", member)
            if saved:
                column = self._below(column, f.let(f"mul i64 {saved}, {buffer.size}"))
            for offset, cell in self._cells(self._below(column, row), buffer.size):
                f.write(cell, 0, f.load(buffer, offset))
            row += buffer.size * (self.saves if saved else 1)
        if not saved:
            f.write("%finished", member, 1, "i8")

    def _below(self, cell: str, rows: int | str, kind: str = "") -> str:
        return self.f.element(cell, self.f.pure(f"mul i64 {rows}, %stop"), kind)

    def _cells(self, cell: str, count: int, kind: str = "") -> Iterator[tuple[int | str, str]]:
        """Each offset in a buffer, with the address of its cell from this one down."""
        if count > self.f.unrolled_elements:
            with self.f.count(count) as offset:
                yield offset, self._below(cell, offset, kind)
        else:
            # Each from the one above, since multiples of `%stop` would be kept in registers.
            for fixed in range(count):
                yield fixed, cell
                cell = self.f.element(cell, "%stop", kind)

    def _prepare(self) -> None:
        self.emitter.compute([*self.fixed, *self.start])
        pairs = zip(self.inputs, self.layout.varied, strict=True)
        shared = [self.buffers[node] for node, varied in pairs if not varied]
        self.f.set_aside([each for each in self.emitter.buffers(self.fixed) if each not in shared])
        self.f.set_aside(self.emitter.buffers(self.progress))

    def _signature(self) -> str:
        numbers = "".join(f", {self.f.real} %shared{place}" for place in self.arguments)
        return (
            "@kernel(ptr noalias readonly %inputs, ptr noalias readonly %places, "
            "ptr noalias %outputs, ptr noalias readonly %times, ptr noalias %common, "
            "ptr noalias %scratch, ptr %taken, ptr noalias %finished, "
            f"i64 %stop, i64 %soft, i64 %hard{numbers})"
        )
