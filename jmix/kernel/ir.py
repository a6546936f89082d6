"""Writes an LLVM function and its subroutines as text: vectors, memory and control flow.

A vector holds the same element of several members, one in each lane.
"""

import contextlib
import dataclasses
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Shaped
from numpy.typing import DTypeLike


@dataclasses.dataclass(eq=False)
class Buffer:
    """Vectors side by side, with the first and the last line that need them."""

    name: str
    size: int
    first: int
    last: int
    # A buffer that is only ever addressed by constants can live in registers.
    in_memory: bool = False
    # One that is the same in all lanes holds plain numbers, and so takes less of the cache.
    shared: bool = False


@dataclasses.dataclass(eq=False)
class Body:
    """The main function or a subroutine, and the places in each buffer that it addresses."""

    name: str
    entry: list[str] = dataclasses.field(default_factory=list)
    lines: list[str] = dataclasses.field(default_factory=list)
    touched: dict[Buffer, set[int]] = dataclasses.field(default_factory=dict)
    # They stand for the buffers that a subroutine is given. It writes its results to the first.
    parameters: Sequence[Buffer] = ()


class Function:
    """A function under construction. Its argument `%work` points to scratch memory."""

    # The most terms of a reduction that are spelled out. Found by timing.
    unrolled_terms = 128

    def __init__(self, lanes: int, precision: DTypeLike, unrolled_elements: int) -> None:
        self.unrolled_elements = unrolled_elements
        self.lanes, self.precision = lanes, np.dtype(precision)
        bits = 8 * self.precision.itemsize
        self.real = "double" if bits == 64 else "float"
        self.vector = f"<{lanes} x {self.real}>"
        self.mask = f"<{lanes} x i1>"
        # The type whose size is the step from one vector to the next in scratch memory.
        self._cell = self.vector
        self.integers = f"<{lanes} x i{bits}>"
        self._alignment, self._overload = 32, f"v{lanes}f{bits}"
        self._bodies = [Body("")]
        self._body = self._bodies[0]
        self._clock = 0
        self._globals: dict[str, None] = {}
        self._tables: dict[tuple[str, bytes], str] = {}
        self._buffers: list[Buffer] = []
        self._names = itertools.count()
        # What this block has already computed, loaded or stored. It halves the text to compile.
        self._computed: dict[str, str] = {}
        self._held: dict[Buffer, dict[int, str]] = {}
        self._masks: dict[str, str] = {}

    def do(self, instruction: str) -> None:
        self._body.lines.append(instruction)
        self._clock += 1

    def let(self, instruction: str) -> str:
        name = f"%v{next(self._names)}"
        self.do(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """As `let`, for an instruction that reads no memory."""
        if instruction not in self._computed:
            self._computed[instruction] = self.let(instruction)
        return self._computed[instruction]

    def declare(self, declaration: str) -> None:
        self._globals[declaration] = None

    def intrinsic(self, name: str, *args: str) -> str:
        """Call one of LLVM's own functions of vectors."""
        return self._apply(f"@llvm.{name}.{self._overload}", *args)

    def _apply(self, symbol: str, *args: str) -> str:
        self.declare(f"declare {self.vector} {symbol}({', '.join([self.vector] * len(args))})")
        typed = ", ".join(f"{self.vector} {arg}" for arg in args)
        return self.pure(f"call {self.vector} {symbol}({typed})")

    def library(self, name: str, *args: str) -> str:
        """Call a function of the C maths library, lane by lane."""
        symbol, real = f"@{name}f" if self.precision == np.float32 else f"@{name}", self.real
        self.declare(f"declare {real} {symbol}({', '.join([real] * len(args))}) nobuiltin")
        result = "poison"
        for lane in range(self.lanes):
            values = [self.pure(f"extractelement {self.vector} {arg}, i64 {lane}") for arg in args]
            value = self.pure(f"call {real} {symbol}({', '.join(f'{real} {v}' for v in values)})")
            result = self.pure(f"insertelement {self.vector} {result}, {real} {value}, i64 {lane}")
        return result

    def scalar(self, value: float) -> str:
        # LLVM spells a float32 as the float64 that equals it.
        return "0x" + struct.pack(">d", float(np.array(value, self.precision))).hex()

    def repeated(self, kind: str, scalar: int | str) -> str:
        """A constant in every lane."""
        return f"splat ({kind} {scalar})"

    def number(self, value: float) -> str:
        return self.repeated(self.real, self.scalar(value))

    def splat(self, scalar: str) -> str:
        first = self.pure(f"insertelement {self.vector} poison, {self.real} {scalar}, i64 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        return self.pure(f"shufflevector {self.vector} {first}, {self.vector} poison, {zeros}")

    def integer(self, value: str, lane: int | str = 0) -> str:
        """The whole number in one lane."""
        if self.vector != self.real:
            value = self.pure(f"extractelement {self.vector} {value}, i64 {lane}")
        return self.pure(f"fptosi {self.real} {value} to i64")

    def truth(self, value: str) -> str:
        """A mask of the lanes that are not 0."""
        known = self._masks.get(value)
        return known or self.pure(f"fcmp une {self.vector} {value}, zeroinitializer")

    def flag(self, mask: str) -> str:
        """1 in the lanes of a mask, and 0 in the others."""
        self._masks[value := self.choose(mask, self.number(1), self.number(0))] = mask
        return value

    def choose(self, mask: str, yes: str, no: str) -> str:
        return self.pure(f"select {self.mask} {mask}, {self.vector} {yes}, {self.vector} {no}")

    def bits(self, value: str) -> str:
        """An integer with one bit for each lane that is not 0."""
        return self.pure(f"bitcast {self.mask} {self.truth(value)} to i{self.lanes}")

    def any(self, value: str) -> str:
        return self.pure(f"icmp ne i{self.lanes} {self.bits(value)}, 0")

    def any_member(self, value: str) -> str:
        """As `any`, among all the members that step together."""
        return self.any(value)

    def mind_the_time(self) -> None:
        """Called in each loop whose length is not known. A GPU's thread may have to stop there."""

    def element(self, pointer: str, index: int | str, kind: str = "") -> str:
        """The address of an item in an array of `kind`, or by default of real numbers."""
        return self.pure(f"getelementptr inbounds {kind or self.real}, ptr {pointer}, i64 {index}")

    def read(self, pointer: str, index: int | str = 0, kind: str = "") -> str:
        return self.let(f"load {kind or self.real}, ptr {self.element(pointer, index, kind)}")

    def write(self, pointer: str, index: int | str, value: int | str, kind: str = "") -> None:
        self.do(f"store {kind or self.real} {value}, ptr {self.element(pointer, index, kind)}")

    def local(self, kind: str = "i64", count: int = 1) -> str:
        name = f"%v{next(self._names)}"
        self._body.entry.append(f"{name} = alloca {kind}, i64 {count}")
        return name

    def table(self, values: Shaped[np.ndarray, "..."]) -> str:
        """A pointer to constants."""
        key = (values.dtype.str, values.tobytes())
        if key not in self._tables:
            self._tables[key] = name = f"@table{len(self._tables)}"
            text = "\\" + key[1].hex("\\")
            self.declare(f'{name} = private constant [{values.nbytes} x i8] c"{text}", align 8')
        return self._tables[key]

    def buffer(self, size: int, *, shared: bool = False) -> Buffer:
        here, shared = self._clock, shared and self.lanes > 1 and size > self.unrolled_elements
        self._buffers.append(Buffer(f"%b{len(self._buffers)}", size, here, here, shared=shared))
        return self._buffers[-1]

    def address(self, buffer: Buffer) -> str:
        """A pointer through which the caller may read or write anywhere in the buffer."""
        buffer.in_memory = True
        self._touch(buffer)
        self._held.pop(buffer, None)
        return buffer.name

    def _touch(self, buffer: Buffer) -> set[int]:
        buffer.last = self._clock
        return self._body.touched.setdefault(buffer, set())

    def _pointer(self, buffer: Buffer, offset: int | str) -> str:
        if isinstance(offset, str):
            return self.element(self.address(buffer), offset, self._cell)
        self._touch(buffer).add(offset)
        return f"{buffer.name}.{offset}"

    def load(self, buffer: Buffer, offset: int | str) -> str:
        if buffer.shared:
            return self.splat(self.read(self.address(buffer), offset))
        if isinstance(offset, int) and offset in self._held.get(buffer, {}):
            return self._held[buffer][offset]
        pointer = self._pointer(buffer, offset)
        value = self.let(f"load {self.vector}, ptr {pointer}, align {self._alignment}")
        if isinstance(offset, int):
            self._held.setdefault(buffer, {})[offset] = value
        return value

    def store(self, buffer: Buffer, offset: int | str, value: str) -> None:
        if buffer.shared:
            number = self.pure(f"extractelement {self.vector} {value}, i64 0")
            self.write(self.address(buffer), offset, number)
            return
        pointer = self._pointer(buffer, offset)
        # LLVM would turn a choice of the old value or a new one into a masked store, which takes
        # AMD's processors without AVX-512 ten times as long. It leaves a volatile one as it is.
        how = "store volatile" if isinstance(offset, str) and self.lanes > 1 else "store"
        self.do(f"{how} {self.vector} {value}, ptr {pointer}, align {self._alignment}")
        if isinstance(offset, int):
            self._held.setdefault(buffer, {})[offset] = value

    def set_lane(self, buffer: Buffer, lane: str, value: str) -> None:
        """Put a scalar in one lane of a buffer of one vector."""
        # A whole vector is stored, since a load must wait long for a store to a part of it.
        old = f"{self.vector} {self.load(buffer, 0)}"
        self.store(buffer, 0, self.let(f"insertelement {old}, {self.real} {value}, i64 {lane}"))

    def _begin(self, label: str) -> None:
        self.do(f"{label}:")
        self._computed, self._held = {}, {}

    def _branch(self, condition: str, otherwise: str) -> None:
        onward = f"L{next(self._names)}"
        self.do(f"br i1 {condition}, label %{onward}, label %{otherwise}")
        self.do(f"{onward}:")

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        after = f"L{next(self._names)}"
        self._branch(condition, after)
        yield
        self.do(f"br label %{after}")
        self._begin(after)

    @contextlib.contextmanager
    def repeat(self) -> Iterator[Callable[[str], None]]:
        """An endless loop. It gives a function that leaves the loop unless a condition holds."""
        top, after = (f"L{next(self._names)}" for _ in range(2))
        self.do(f"br label %{top}")
        start, older = self._clock, len(self._buffers)
        self._begin(top)
        yield lambda condition: self._branch(condition, after)
        self.do(f"br label %{top}")
        for buffer in self._buffers[:older]:
            if buffer.last >= start:
                buffer.last = self._clock
        self._begin(after)

    @contextlib.contextmanager
    def count(self, stop: int | str, step: int = 1) -> Iterator[str]:
        """A loop over range(0, stop, step), which must not be empty."""
        counter = self.local()
        self.write(counter, 0, 0, "i64")
        with self.repeat() as only_if:
            index = self.read(counter, 0, "i64")
            yield index
            following = self.let(f"add nsw i64 {index}, {step}")
            self.write(counter, 0, following, "i64")
            only_if(self.let(f"icmp slt i64 {following}, {stop}"))

    @contextlib.contextmanager
    def each_lane(self, value: str) -> Iterator[str]:
        """A loop over the lanes in which a vector is not 0."""
        kind = f"i{self.lanes}"
        self.declare("declare i64 @llvm.cttz.i64(i64, i1)")
        left = self.local()
        self.write(left, 0, self.let(f"zext {kind} {self.bits(value)} to i64"), "i64")
        with self.repeat() as only_if:
            bits = self.read(left, 0, "i64")
            only_if(self.let(f"icmp ne i64 {bits}, 0"))
            lower = self.let(f"sub i64 {bits}, 1")
            self.write(left, 0, self.let(f"and i64 {bits}, {lower}"), "i64")
            yield self.let(f"call i64 @llvm.cttz.i64(i64 {bits}, i1 true)")

    @contextlib.contextmanager
    def subroutine(self, sizes: Sequence[int]) -> Iterator[Body]:
        """Code that can be called from several places. It shares the caller's buffers."""
        outer, self._computed, self._held = self._body, {}, {}
        given = [Buffer(f"%given{number}", size, 0, 0) for number, size in enumerate(sizes)]
        self._body = Body(f"@part{len(self._bodies)}", parameters=given)
        self._bodies.append(self._body)
        yield self._body
        self._body, self._computed, self._held = outer, {}, {}

    @property
    def has_subroutines(self) -> bool:
        return len(self._bodies) > 1

    def call(self, body: Body, buffers: Sequence[Buffer]) -> None:
        pointers = "".join(f", ptr {self.address(buffer)}" for buffer in buffers)
        self.do(f"call void {body.name}(ptr %work{pointers})")
        self._held = {}
        for buffer in body.touched:
            buffer.last = self._clock

    def _in_memory(self) -> list[Buffer]:
        return [
            buffer
            for buffer in self._buffers
            if buffer.in_memory or sum(buffer in body.touched for body in self._bodies) > 1
        ]

    def _register(self, buffer: Buffer, offset: int) -> str:
        """The instruction that gives a place to one vector of a buffer that is not in memory."""
        return f"alloca {self.vector}"

    def _define(self, head: str) -> str:
        # Unless told, LLVM spills vectors to an unaligned stack, where each takes two cache lines.
        width = f'"min-legal-vector-width"="{8 * self.precision.itemsize * self.lanes}"'
        return f'define {head} nounwind alignstack(64) "frame-pointer"="all" {width} {{'

    def _opening(self, signature: str, scratch: int) -> list[str]:
        """The first lines of the main function, which needs `scratch` vectors at `%work`."""
        return [self._define(f"void {signature}")]

    def finish(self, signature: str) -> tuple[str, int]:
        """The module's text, and the bytes of scratch memory that it needs."""
        sizes = {
            buffer: -(-buffer.size // self.lanes) if buffer.shared else buffer.size
            for buffer in self._in_memory()
        }
        # Arrays of 16 or 32 groups would otherwise all fall on the same few sets of the cache.
        sizes = {buffer: size | (size >= 8) for buffer, size in sizes.items()}
        offsets = _first_fit(sizes)
        vectors = max((offset + sizes[buffer] for buffer, offset in offsets.items()), default=0)
        lines, within = list(self._globals), f"getelementptr inbounds {self._cell}, ptr"
        for body in self._bodies:
            given = "".join(f", ptr noalias {buffer.name}" for buffer in body.parameters)
            head = f"internal void {body.name}(ptr noalias %work{given}) noinline"
            lines += [self._define(head)] if given else self._opening(signature, vectors)
            lines += body.entry
            for buffer, places in body.touched.items():
                if buffer in offsets:
                    lines.append(f"{buffer.name} = {within} %work, i64 {offsets[buffer]}")
                for i in sorted(places):
                    if buffer in offsets or buffer in body.parameters:
                        lines.append(f"{buffer.name}.{i} = {within} {buffer.name}, i64 {i}")
                    else:
                        lines.append(f"{buffer.name}.{i} = {self._register(buffer, i)}")
            lines += [*body.lines, "ret void", "}"]
        return "\n".join(lines), vectors * self.lanes * self.precision.itemsize


def _first_fit(sizes: dict[Buffer, int]) -> dict[Buffer, int]:
    """Each buffer in the first gap among those still in use, so that temporaries stay cached."""
    offsets, placed = dict[Buffer, int](), list[Buffer]()
    for buffer, size in sizes.items():
        placed = [each for each in placed if each.last >= buffer.first]
        offset = 0
        for other in sorted(placed, key=offsets.__getitem__):
            if offsets[other] - offset >= size:
                break
            offset = offsets[other] + sizes[other]
        offsets[buffer] = offset
        placed.append(buffer)
    return offsets
