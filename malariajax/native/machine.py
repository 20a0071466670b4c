"""The processors that code is generated for, and LLVM's part in generating and loading it."""

import functools
import platform
import sys
from typing import NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    """A processor, as LLVM names it, and the `width` of the vectors to use on it.

    The width is the number of *lanes*: the rows of a batch that each vector instruction works on.
    """

    triple: str
    cpu: str
    features: str
    width: int

    @property
    def is_x86(self) -> bool:
        """Whether it is an x86-64."""
        return self.triple.startswith("x86_64")


def is_supported() -> bool:
    """Return whether compiled code can run here. It needs POSIX threads and a 64-bit x86 or ARM."""
    is_known_processor = platform.machine().lower() in ("x86_64", "amd64", "aarch64", "arm64")
    has_posix_threads = sys.platform != "win32"
    is_64_bit_python = sys.maxsize > 2**32
    return is_known_processor and has_posix_threads and is_64_bit_python


@functools.cache
def host() -> Target:
    """Return this machine's processor, with eight lanes if it has AVX-512 and else four."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not list them, and the processor's name implies them.
        features = ""
    width = 8 if "+avx512dq" in features else 4
    return Target(
        triple=llvm.get_process_triple(),
        cpu=llvm.get_host_cpu_name(),
        features=features,
        width=width,
    )


def object_code(text: str, target: Target) -> bytes:
    """Compile a module of LLVM's assembly language, and return the object file's bytes."""
    machine = _target_machine(target)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = target.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # Few passes are needed, because `ir.Builder` has already folded constants, merged repeats and
    # moved work out of loops.
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()  # Moves small arrays from the stack to registers.
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    options = llvm.create_pipeline_tuning_options()
    passes.run(module, llvm.create_pass_builder(machine, options))
    return machine.emit_object(module)


def load(code: bytes) -> llvm.ExecutionEngine:
    """Link object code into this process, and return the engine that keeps it there."""
    empty_module = llvm.parse_assembly("")  # An engine cannot be made without a module.
    engine = llvm.create_mcjit_compiler(empty_module, _target_machine(host()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _target_machine(target: Target) -> llvm.TargetMachine:
    """LLVM's code generator for a processor."""
    _initialise_llvm()
    architecture = llvm.Target.from_triple(target.triple)
    return architecture.create_target_machine(
        target.cpu, target.features, opt=2, reloc="static", jit=True
    )


@functools.cache
def _initialise_llvm() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
