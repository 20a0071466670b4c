"""The processors that code is generated for, and LLVM's part in generating and loading it."""

import functools
import platform
import sys
from typing import NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    """A processor, as LLVM names it, and how many lanes to run on it."""

    triple: str
    cpu: str
    features: str
    width: int

    @property
    def is_x86(self) -> bool:
        """Whether it is an x86-64."""
        return self.triple.startswith("x86_64")


def is_supported() -> bool:
    """Whether kernels can run here. They need POSIX threads and a 64-bit x86 or ARM."""
    known = platform.machine().lower() in ("x86_64", "amd64", "aarch64", "arm64")
    return known and sys.platform != "win32" and sys.maxsize > 2**32


@functools.cache
def host() -> Target:
    """This machine's processor, with eight lanes if it has AVX-512 and else four."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not list them, and the processor's name implies them.
        features = ""
    width = 8 if "+avx512dq" in features else 4
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features, width)


def object_code(text: str, target: Target) -> bytes:
    """Compile a module of LLVM's assembly language."""
    machine = _machine(target)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    # The builder has already folded constants, merged repeats and moved work out of loops.
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


def load(code: bytes) -> llvm.ExecutionEngine:
    """Link object code into this process. It stays there for as long as the engine does."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _machine(target: Target) -> llvm.TargetMachine:
    _initialise()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, opt=2, reloc="static", jit=True
    )


@functools.cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
