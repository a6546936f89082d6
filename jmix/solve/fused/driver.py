"""The loop around a traced program: one member in each lane, and lanes refilled as they finish.

repeat:
    give each finished lane the next member; stop when no lane has one
    compute what stays fixed while stepping, and start the new members
    step all lanes, saving at the times passed, until one is done
    write the finished members' reports
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jmix.solve.fused.emit import Emitter
from jmix.solve.fused.graph import Graph, Node, invariants
from jmix.solve.fused.ir import Buffer, Function
from jmix.solve.fused.native import Target
from jmix.solve.fused.trace import Value, call
from jmix.solve.problem import Layout, Program

SIGNATURE = (
    "@kernel(ptr %inputs, ptr %outputs, ptr %times, ptr noalias %work, i64 %start, i64 %stop)"
)


@dataclasses.dataclass(frozen=True)
class Source:
    """A kernel's text, and what a caller must provide."""

    text: str
    lanes: int
    scratch: int
    # One member's outputs, in the order of the kernel's pointers.
    outputs: dict[str, jax.ShapeDtypeStruct]


def write_kernel(program: Program, layout: Layout, saves: int, target: Target) -> Source:
    """Trace a program and wrap it in the loop. `saves` is the number of saved times."""
    driver = _Driver(program, layout, saves)
    source = driver.source(target.lanes, target.accumulators)
    if target.prefers_narrow and source.scratch > (2**15 if driver.f.has_subroutines else 2**17):
        return driver.source(target.lanes // 2, target.accumulators)
    return source


def _nodes(tree: PyTree[Value]) -> list[Node]:
    return [value.node for value in jax.tree.leaves(tree)]


class _Driver:
    def __init__(self, program: Program, layout: Layout, saves: int) -> None:
        self.graph = g = Graph()
        self.layout, self.saves = layout, saves
        refilling, self.stepping, self.saving = g.new_loop(), g.new_loop(), g.new_loop()
        arrays = [Value(g.variable(a.shape, refilling), a.dtype) for a in layout.shapes]

        def trace(function: Callable[..., PyTree], *args: PyTree[Value]) -> PyTree[Value]:
            return call(g, lambda own, *rest: function(layout.member(own), *rest), arrays, *args)

        self.inputs = _nodes(arrays)
        start = trace(program.start)
        progress = jax.tree.map(
            lambda v: Value(g.variable(v.node.shape, self.stepping), v.dtype), start
        )
        advanced, done, reached, trail = trace(program.step, progress)
        self.start, self.progress, self.advanced = map(_nodes, (start, progress, advanced))
        self.done, self.reached = done.node, reached.node
        # For each lane: whether it needs a member, whether it has one, and its next saved time.
        self.vacant, self.live = g.variable((), self.stepping), g.variable((), self.stepping)
        self.due = g.variable((), self.saving)
        self.samples = trace(program.sample, trail, Value(self.due, np.float64)) if saves else {}
        self.reports = trace(program.report, progress)

    def source(self, lanes: int, accumulators: int) -> Source:
        self.f = f = Function(lanes)
        self.emitter = emitter = Emitter(f, accumulators)
        own = [*self.inputs, *self.progress, self.vacant, self.live, self.due]
        self.buffers = {node: emitter.allocate(node) for node in own}
        self.members, self.saved = f.local("i64", f.lanes), f.local("i64", f.lanes)
        self.next = f.local()
        f.write(self.next, 0, "%start", "i64")
        f.store(self.buffers[self.vacant], 0, f.number(1))
        # Lanes that never get a member of their own idle on copies of the first.
        with f.count(f.lanes) as lane:
            self._load(lane, "%start", [True] * len(self.inputs))
        with f.repeat() as only_if:
            self._refill()
            only_if(f.any(emitter.value(self.live)))
            with emitter.scope():
                self._run()
                self._report()
        text, scratch = f.finish(SIGNATURE)
        outputs = {
            name: jax.ShapeDtypeStruct(lead + value.node.shape, value.dtype)
            for lead, values in (((), self.reports), ((self.saves,), self.samples))
            for name, value in values.items()
        }
        return Source(text, f.lanes, scratch, outputs)

    def _refill(self) -> None:
        f = self.f
        with f.each_lane(self.emitter.value(self.vacant)) as lane:
            member = f.read(self.next, 0, "i64")
            self._set(self.live, lane, f.scalar(0))
            self._set(self.due, lane, f.scalar(math.inf))
            with f.when(f.let(f"icmp slt i64 {member}, %stop")):
                f.write(self.next, 0, f.let(f"add i64 {member}, 1"), "i64")
                f.write(self.members, lane, member, "i64")
                f.write(self.saved, lane, 0, "i64")
                self._set(self.live, lane, f.scalar(1))
                self._set(self.due, lane, f.read("%times"))
                self._load(lane, member, self.layout.varied)

    def _run(self) -> None:
        f, g, emitter = self.f, self.graph, self.emitter
        finished = g.map("and", self.done, self.live)
        each_step = [finished]
        if self.samples:
            each_step += [self.reached, *invariants(_nodes(self.samples), self.saving)]
        emitter.compute([*invariants([*self.advanced, *each_step], self.stepping), *self.start])
        with emitter.scope():
            pairs = zip(self.start, self.progress, strict=True)
            emitter.assign(self.progress, [g.map("select", self.vacant, *pair) for pair in pairs])
        with f.repeat() as only_if, emitter.scope():
            emitter.compute([*emitter.sources(self.progress, self.advanced), *each_step])
            if self.samples:
                self._save()
            emitter.assign([*self.progress, self.vacant], [*self.advanced, finished])
            only_if(f.let(f"xor i1 {f.any(emitter.value(self.vacant))}, true"))

    def _save(self) -> None:
        f, emitter = self.f, self.emitter
        with f.repeat() as only_if, emitter.scope():
            passed = self.graph.map("le", self.due, self.reached)
            only_if(f.any(emitter.value(passed)))
            buffers = self._gather(_nodes(self.samples))
            with f.each_lane(emitter.value(passed)) as lane:
                saved = f.read(self.saved, lane, "i64")
                first = f.let(f"mul i64 {f.read(self.members, lane, 'i64')}, {self.saves}")
                self._write(buffers, len(self.reports), lane, f.let(f"add i64 {first}, {saved}"))
                following = f.let(f"add i64 {saved}, 1")
                f.write(self.saved, lane, following, "i64")
                self._set(self.due, lane, f.read("%times", following))

    def _report(self) -> None:
        buffers = self._gather(_nodes(self.reports))
        with self.f.each_lane(self.emitter.value(self.vacant)) as lane:
            self._write(buffers, 0, lane, self.f.read(self.members, lane, "i64"))

    def _gather(self, nodes: Sequence[Node]) -> list[Buffer]:
        self.emitter.compute(nodes)
        return [self.emitter.copy(node) for node in nodes]

    def _set(self, variable: Node, lane: str, value: str) -> None:
        self.f.write(self.f.address(self.buffers[variable]), lane, value)

    def _load(self, lane: str, member: str, wanted: Sequence[bool]) -> None:
        for number, node in enumerate(self.inputs):
            if wanted[number]:
                array = self.f.read("%inputs", number, "ptr")
                row = member if self.layout.varied[number] else "0"
                self._transfer(self.buffers[node], lane, array, row, inward=True)

    def _write(self, buffers: Sequence[Buffer], first: int, lane: str, row: str) -> None:
        for number, buffer in enumerate(buffers, first):
            self._transfer(buffer, lane, self.f.read("%outputs", number, "ptr"), row, inward=False)

    def _transfer(self, buffer: Buffer, lane: str, array: str, row: str, *, inward: bool) -> None:
        """Copy between one lane of a buffer and one row of the caller's array."""
        f = self.f
        if not buffer.size:
            return
        outside = f.element(array, f.let(f"mul i64 {row}, {buffer.size}"))
        with f.count(buffer.size) as index:
            inside = f.element(f.address(buffer), index, f.vector)
            if inward:
                f.write(inside, lane, f.read(outside, index))
            else:
                f.write(outside, index, f.read(inside, lane))
