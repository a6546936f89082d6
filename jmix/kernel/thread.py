"""The function of one GPU thread: the CPU's text at one lane, with other places to keep numbers.

A thread has 255 registers, and the stages of one step of a small model take most of them. So
numbers that outlast a step are kept elsewhere. Those of one member go to the block's shared
memory, which is on the chip. Those of all members are the kernel's arguments, which an instruction
can use where they lie, or else are kept once for the whole card.

A member's large arrays go to local memory. But the driver reserves that for all the threads that a
card could hold, eight times as many as an A100 runs of these. So beyond a few kB they go to a part
of the launch's workspace. Everywhere, one element of neighbouring threads has neighbouring
addresses.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from jmix.kernel.ir import Buffer, Function

# The threads of a block, and each one's bytes of shared memory. An A100 has so much for each of
# the 256 threads that its registers allow, and a block stays within the 48 kB that any card gives.
THREADS, _SHARED = 64, 640
# The most bytes of a thread's arrays in local memory, for which an A100 reserves 1.8 GB.
MOST_LOCAL = 2**13
_WARP = 32


class Thread(Function):
    """A function whose vectors are plain numbers."""

    def __init__(self, precision: np.dtype) -> None:
        # A loop's counter cannot name a register, so more is spelled out than on a CPU.
        super().__init__(1, precision, unrolled_elements=64)
        self.vector, self.mask, self.integers = self.real, "i1", f"i{8 * precision.itemsize}"
        self._alignment, self._overload = precision.itemsize, f"f{8 * precision.itemsize}"
        self._room = _SHARED // precision.itemsize
        self._slots: dict[Buffer, int] = {}
        self._cell = "%cell"
        # Where buffers begin among the numbers that all threads share, and how many those are.
        self._outside: dict[Buffer, int] = {}
        self.outside = 0
        # Buffers that are never filled, and what reads one of their numbers where it lies.
        self.elsewhere: dict[Buffer, Callable[[int | str], str]] = {}
        self._is_alone = False
        self.declare("declare i64 @llvm.nvvm.read.ptx.sreg.clock64()")
        self._began = self._cycles()

    def _cycles(self) -> str:
        return self.let("call i64 @llvm.nvvm.read.ptx.sreg.clock64()")

    def has_time(self, cycles: str) -> str:
        """Whether the thread has run for less than so many cycles."""
        return self.let(
            f"icmp slt i64 {self.let(f'sub i64 {self._cycles()}, {self._began}')}, {cycles}"
        )

    def mind_the_time(self) -> None:
        """The thread ends if its time is up. No vote waits for a thread that has ended."""
        if not self._is_alone:
            self._branch(self.has_time("%hard"), "end")

    def repeated(self, kind: str, scalar: int | str) -> str:
        return str(scalar)

    def splat(self, scalar: str) -> str:
        return scalar

    def library(self, name: str, *args: str) -> str:
        """A function of NVIDIA's libdevice."""
        symbol = f"@__nv_{name}f" if self.precision == np.float32 else f"@__nv_{name}"
        return self._apply(symbol, *args)

    def any_member(self, value: str) -> str:
        """A vote among the 32 threads of a warp, which step together as a CPU's lanes do."""
        self.mind_the_time()
        self.declare("declare i1 @llvm.nvvm.vote.any.sync(i32, i1)")
        return self.let(f"call i1 @llvm.nvvm.vote.any.sync(i32 -1, i1 {self.truth(value)})")

    @contextlib.contextmanager
    def each_lane(self, value: str) -> Iterator[str]:
        with self.when(self.truth(value)):
            yield "0"

    def set_lane(self, buffer: Buffer, lane: str, value: str) -> None:
        self.store(buffer, 0, value)

    def share(self, buffer: Buffer) -> Buffer:
        """Let a buffer stand for the next of the numbers that all threads share."""
        self._outside[buffer] = self.outside
        self.outside += buffer.size
        return buffer

    @contextlib.contextmanager
    def alone(self, condition: str) -> Iterator[None]:
        """Under the condition one thread does this, and may write what is shared. Then all end."""
        with self.when(condition):
            self._branch(self.let("icmp eq i32 %thread, 0"), "end")
            self._is_alone = True
            yield
            self._is_alone = False
            self._branch("false", "end")

    def buffer(self, size: int, *, shared: bool = False) -> Buffer:
        buffer = super().buffer(size)
        return self.share(buffer) if self._is_alone and size > self.unrolled_elements else buffer

    def set_aside(self, buffers: list[Buffer]) -> None:
        """Move buffers to shared memory while there is room. Each use then reads them again."""
        for buffer in sorted(buffers, key=lambda buffer: -buffer.size):
            used = sum(each.size for each in self._slots)
            homes = (self._slots, self._outside, self.elsewhere)
            placed = buffer.in_memory or any(buffer in home for home in homes)
            if not placed and used + buffer.size <= self._room:
                self._slots[buffer] = used

    def load(self, buffer: Buffer, offset: int | str) -> str:
        if buffer in self.elsewhere:
            return self.elsewhere[buffer](offset)
        if buffer in self._outside:
            return self.read(self._shared_at(buffer), offset)
        if buffer in self._slots and isinstance(offset, int):
            # Unless it is volatile, the compilers read it once and keep it in a register.
            return self.let(f"load volatile {self.real}, ptr {self._pointer(buffer, offset)}")
        return super().load(buffer, offset)

    def store(self, buffer: Buffer, offset: int | str, value: str) -> None:
        if buffer in self._outside:
            self.write(self._shared_at(buffer), offset, value)
        else:
            super().store(buffer, offset, value)

    def _shared_at(self, buffer: Buffer) -> str:
        # Both point to the same numbers. The promise that `%times` is only read lets it be cached.
        return self.element("%common" if self._is_alone else "%times", self._outside[buffer])

    def finish(self, signature: str) -> tuple[str, int]:
        self.do("br label %end")
        self.do("end:")
        return super().finish(signature)

    def _in_memory(self) -> list[Buffer]:
        # One that a loop came to index after it was set aside is in local memory after all.
        self._slots = {buffer: slot for buffer, slot in self._slots.items() if not buffer.in_memory}
        return super()._in_memory()

    def _register(self, buffer: Buffer, offset: int) -> str:
        if buffer not in self._slots:
            return super()._register(buffer, offset)
        row = self._slots[buffer] + offset
        return f"getelementptr inbounds {self.real}, ptr %aside, i64 {row * THREADS}"

    def _opening(self, signature: str, scratch: int) -> list[str]:
        size = max((slot + buffer.size for buffer, slot in self._slots.items()), default=0)
        shared = "addrspacecast (ptr addrspace(3) @shared to ptr)"
        # Told only of the threads, the assembler spills registers to fit more blocks.
        limits = f'"nvvm.maxntid"="{THREADS}" "nvvm.minctasm"="1"'
        apart, work = 1, [f"%work = alloca {self.real}, i64 {scratch}"]
        if scratch * self.precision.itemsize > MOST_LOCAL:
            apart, work = (
                _WARP,
                [
                    "%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
                    f"%first = mul i32 %block, {THREADS}",
                    "%number = add i32 %first, %thread",
                    f"%warp = udiv i32 %number, {_WARP}",
                    f"%lane = urem i32 %number, {_WARP}",
                    f"%warps = getelementptr inbounds [{scratch} x %cell], ptr %scratch, i32 %warp",
                    f"%work = getelementptr inbounds {self.real}, ptr %warps, i32 %lane",
                ],
            )
        return [
            f"%cell = type [{apart} x {self.real}]",
            f"@shared = internal addrspace(3) global [{size * THREADS} x {self.real}] undef",
            "declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            "declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            f"define ptx_kernel void {signature} nounwind {limits} {{",
            "%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            *work,
            f"%aside = getelementptr inbounds {self.real}, ptr {shared}, i32 %thread",
        ]
