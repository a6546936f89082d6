"""Compiles LLVM text to machine code in memory. No C compiler is involved."""

import ctypes
import dataclasses
import functools
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

# LLVM's global state is not safe to use from two threads.
LOCK = threading.Lock()
# In characters of text.
_SHORT, _LONGEST_IN_HASTE = 600_000, 2**21


@dataclasses.dataclass(frozen=True)
class Processor:
    """A kind of processor."""

    triple: str
    cpu: str
    features: str
    # Whether a product and a sum may be rounded as one.
    fuses: bool = True

    @property
    def lanes(self) -> int:
        """Members solved side by side in float64."""
        return 8 if "+avx512f" in self.features else 4

    def lanes_for(self, scratch: int, carried: int, *, has_subroutines: bool) -> int:
        """The fastest lanes for a kernel, from its bytes of scratch memory with the usual ones.

        `carried` counts the numbers that a member takes from step to step.

        The stages of a tiny model wait for each other, and a second vector of members fills the
        gaps. Zen 4 takes two turns over a 512-bit vector, so for a kernel that outgrows its first
        cache, narrower ones cost it nothing but decoding.
        """
        if self.lanes == 4:
            return 8 if has_subroutines and scratch <= 3000 else 4
        if 0 < carried <= 32:
            return 16
        outgrown = scratch > (2**15 if has_subroutines else 2**17)
        return 4 if self.cpu == "znver4" and outgrown else 8

    @property
    def most_inlined(self) -> int:
        """The most operations in a vector field that is spelled out at each stage.

        With 16 registers its operands go through memory anyway, and a call keeps the code short.
        """
        return 60 if "+avx512f" in self.features else 0

    @property
    def unrolled_elements(self) -> int:
        """The most elements of an array that are spelled out. More would spill the registers."""
        return 12 if "+avx512f" in self.features else 7

    @property
    def accumulators(self) -> int:
        """Vectors of sums that fit in half the registers."""
        return 16 if "+avx512f" in self.features else 8


@functools.cache
def host() -> Processor:
    """The processor that this runs on."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def machine(target: Processor, *, jit: bool = True, effort: int = 2) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    kind = llvm.Target.from_triple(target.triple)
    return kind.create_target_machine(target.cpu, target.features, opt=effort, jit=jit)


def tidy(
    module: llvm.ModuleRef,
    processor: llvm.TargetMachine,
    passes: llvm.ModulePassManager,
    *,
    combine: bool = True,
) -> None:
    """Run `passes` and a few more. The text is vectorised, unrolled and hoisted already."""
    passes.add_sroa_pass()
    if combine:
        passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(processor, llvm.create_pipeline_tuning_options()))


def compile_object(text: str, target: Processor, *, hastily: bool = False) -> bytes:
    """An object file for the target. `hastily`, it takes a quarter of the time, and runs slowly."""
    # Such code is wasteful of the stack, which a thread may have little of.
    hastily = hastily and len(text) <= _LONGEST_IN_HASTE
    with LOCK:
        processor = machine(target, effort=0 if hastily else 2)
        module = llvm.parse_assembly(text if target.fuses else text.replace(" contract ", " "))
        module.triple, module.data_layout = target.triple, str(processor.target_data)
        # Combining instructions takes up to half the time, and gains only in short code for AVX2.
        combine = not hastily and "+avx512f" not in target.features and len(text) <= _SHORT
        tidy(module, processor, llvm.create_new_module_pass_manager(), combine=combine)
        return processor.emit_object(module)


def load(code: bytes, name: str, *argument_types: type) -> Callable[..., None]:
    """A function of an object file for this host. Calling it releases the GIL."""
    with LOCK:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine(host()))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function = ctypes.CFUNCTYPE(None, *argument_types)(engine.get_function_address(name))
    vars(function)["engine"] = engine  # The code lives as long as its engine.
    return function
