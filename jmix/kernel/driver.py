"""The loop around a traced program: one member in each lane, and lanes refilled as they finish.

compute what all members share
repeat:
    give each finished lane the next member; stop when no lane has one
    compute what stays fixed while stepping, and start the new members
    step all lanes, saving at the times passed, until one is done
    write the finished members' reports

`lanes` fills in the rest for a CPU, and `gpu.driver` for a GPU.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import jax
from jaxtyping import PyTree

from jmix.kernel.emit import Emitter
from jmix.kernel.graph import ONCE, REFILLING, Graph, Node, invariants
from jmix.kernel.ir import Buffer, Function
from jmix.kernel.program import MemberLayout, Program
from jmix.kernel.trace import Value, call


@dataclasses.dataclass(frozen=True)
class Source:
    """A kernel's text, and what a caller must provide."""

    text: str
    lanes: int
    scratch: int
    # One member's outputs, in the order of the kernel's pointers.
    outputs: dict[str, jax.ShapeDtypeStruct]
    # On a GPU: the places, among the times and the shared inputs, of those that are arguments.
    arguments: list[int]
    # On a GPU: the numbers after those, which a launch with no members computes for all.
    common: int


def nodes_of(tree: PyTree[Value]) -> list[Node]:
    return [value.node for value in jax.tree.leaves(tree)]


class Driver(abc.ABC):
    """Writes the loop. A subclass says where members come from and where their outputs go."""

    def __init__(self, g: Graph, program: Program, layout: MemberLayout, saves: int) -> None:
        self.graph, self.layout, self.saves = g, layout, saves
        self.arguments: list[int] = []
        self.common = 0
        self.stepping, self.saving = g.new_loop(), g.new_loop()
        arrays = [
            Value(g.variable(array.shape, REFILLING if varied else ONCE), array.dtype)
            for array, varied in zip(layout.shapes, layout.varied, strict=True)
        ]

        def trace(function: Callable[..., PyTree], *args: PyTree[Value]) -> PyTree[Value]:
            return call(
                g, lambda inputs, *rest: function(layout.member(inputs), *rest), arrays, *args
            )

        self.inputs = nodes_of(arrays)
        start = trace(program.start)
        progress = jax.tree.map(
            lambda v: Value(g.variable(v.node.shape, self.stepping), v.dtype), start
        )
        advanced, done, reached, trail = trace(program.step, progress)
        self.start, self.progress, self.advanced = map(nodes_of, (start, progress, advanced))
        self.done, self.reached = done.node, reached.node
        # For each lane: whether it needs a member, whether it has one, and its next saved time.
        self.vacant, self.live = g.variable((), self.stepping), g.variable((), self.stepping)
        self.due = g.variable((), self.saving)
        self.samples = trace(program.sample, trail, Value(self.due, g.precision)) if saves else {}
        self.reports = trace(program.report, progress)
        self.finished = g.map("and", self.done, self.live)
        self.each_step = [self.finished]
        if self.samples:
            self.each_step += [self.reached, *invariants(nodes_of(self.samples), self.saving)]
        # What the steps read and never change.
        self.fixed = invariants([*self.advanced, *self.each_step], self.stepping)

    def source(self, f: Function, accumulators: int) -> Source:
        self.f = f
        self.emitter = emitter = Emitter(f, accumulators)
        variables = [*self.inputs, *self.progress, self.vacant, self.live, self.due]
        self.buffers = {node: emitter.allocate(node) for node in variables}
        self.members, self.saved = f.local("i64", f.lanes), f.local("i64", f.lanes)
        f.store(self.buffers[self.vacant], 0, f.number(1))
        self._begin()
        wanted = [*self.start, *self.advanced, self.done, *nodes_of((self.samples, self.reports))]
        self._share([node for node in invariants(wanted, REFILLING) if node.loops])
        with f.repeat() as only_if:
            self._refill()
            only_if(f.any_member(emitter.value(self.live)))
            with emitter.scope():
                self._run()
                self._report()
        text, scratch = f.finish(self._signature())
        outputs = {
            name: jax.ShapeDtypeStruct(lead + value.node.shape, value.dtype)
            for lead, values in (((), self.reports), ((self.saves,), self.samples))
            for name, value in values.items()
        }
        return Source(text, f.lanes, scratch, outputs, self.arguments, self.common)

    def _refill(self) -> None:
        f = self.f
        with f.each_lane(self.emitter.value(self.vacant)) as lane:
            member = self._take_member(lane)
            f.set_lane(self.buffers[self.live], lane, f.scalar(0))
            f.set_lane(self.buffers[self.due], lane, f.scalar(math.inf))
            with f.when(f.let(f"icmp slt i64 {member}, %stop")):
                f.write(self.members, lane, member, "i64")
                f.write(self.saved, lane, 0, "i64")
                f.set_lane(self.buffers[self.live], lane, f.scalar(1))
                f.set_lane(self.buffers[self.due], lane, f.read("%times"))

    def _run(self) -> None:
        f, g, emitter = self.f, self.graph, self.emitter
        self._prepare()
        with emitter.scope():
            pairs = zip(self.start, self.progress, strict=True)
            emitter.assign(self.progress, [g.map("select", self.vacant, *pair) for pair in pairs])
        with f.repeat() as only_if, emitter.scope():
            emitter.compute([*emitter.sources(self.progress, self.advanced), *self.each_step])
            if self.samples:
                self._save()
            emitter.assign([*self.progress, self.vacant], [*self.advanced, self.finished])
            only_if(f.let(f"xor i1 {f.any_member(emitter.value(self.vacant))}, true"))

    def _save(self) -> None:
        f, emitter = self.f, self.emitter
        with f.repeat() as only_if, emitter.scope():
            passed = self.graph.map("le", self.due, self.reached)
            only_if(f.any(emitter.value(passed)))
            buffers = self._gather(nodes_of(self.samples))
            with f.each_lane(emitter.value(passed)) as lane:
                saved = f.read(self.saved, lane, "i64")
                self._write(buffers, lane, f.read(self.members, lane, "i64"), saved)
                following = f.let(f"add i64 {saved}, 1")
                f.write(self.saved, lane, following, "i64")
                f.set_lane(self.buffers[self.due], lane, f.read("%times", following))

    def _report(self) -> None:
        buffers = self._gather(nodes_of(self.reports))
        with self.f.each_lane(self.emitter.value(self.vacant)) as lane:
            self._write(buffers, lane, self.f.read(self.members, lane, "i64"), None)

    def _gather(self, nodes: Sequence[Node]) -> list[Buffer]:
        self.emitter.compute(nodes)
        return [self.emitter.copy(node) for node in nodes]

    def _each(self, count: int) -> Iterator[int | str]:
        if count > self.f.unrolled_elements:
            with self.f.count(count) as index:
                yield index
        else:
            yield from range(count)

    @abc.abstractmethod
    def _signature(self) -> str:
        """The kernel's name and arguments, among which are `%times` and `%stop`."""

    @abc.abstractmethod
    def _begin(self) -> None:
        """Load the inputs that all members share."""

    @abc.abstractmethod
    def _share(self, nodes: Sequence[Node]) -> None:
        """Compute what is the same for all members."""

    @abc.abstractmethod
    def _take_member(self, lane: str) -> str:
        """Load the next member that nobody has. Beyond `%stop`, the lane idles on some other."""

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Have `fixed` and `start` computed for the members in the lanes."""

    @abc.abstractmethod
    def _write(self, buffers: Sequence[Buffer], lane: str, member: str, saved: str | None) -> None:
        """Hand over one lane's reports, or its samples for the saved time with this number."""
