"""From LLVM's text to the machine code of a target. It is always an ELF object, for `linker`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir

from blocknorm.compiled.processor import Target
from blocknorm.compiled.store import Image
from blocknorm.compiled.toolchain.code import DOUBLE, I64, WIDE, Code
from blocknorm.compiled.toolchain.linker import linked

_PROCESSORS = {"avx512": "x86-64-v4", "avx2": "x86-64-v3", "sse2": "x86-64", "neon": "generic"}
_TYPES = {
    "Doubles": DOUBLE.as_pointer(),
    "Addresses": DOUBLE.as_pointer().as_pointer(),
    "Integer": I64,
}


def compiled(text: str, target: Target, level: int = 3) -> Image:
    """The image of the function `entry`."""
    machine, module = _machine(target), binding.parse_assembly(text)
    wide = f"define i1 @{WIDE}() alwaysinline {{ ret i1 {int(target.level == 'avx512')} }}"
    module.link_in(binding.parse_assembly(wide))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for each in *module.functions, *module.global_variables:
        if not each.is_declaration and each.name != "entry":
            each.linkage = "internal"
    options = binding.PipelineTuningOptions(level)
    # Kernels spell their vectors out, and tests for overlap would cost more than their loops do.
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return linked(machine.emit_object(module))


def generated(generator: Callable[..., Any], shape: object, target: Target) -> Image:
    parameters = [*inspect.signature(generator).parameters.values()][2:]
    signature = ir.FunctionType(I64, [_TYPES[each.annotation] for each in parameters])
    function = ir.Function(ir.Module(), signature, "entry")
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(generator(Code(builder), shape, *function.args) or I64(0))
    return compiled(str(function.module), target, level=0)


@cache
def _machine(target: Target) -> Any:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    triple, features = "x86_64-unknown-linux-gnu", ""
    if target.windows:
        triple = "x86_64-pc-windows-msvc-elf"
    if target.level == "neon":  # macOS keeps one register for itself
        triple, features = "aarch64-unknown-linux-gnu", "+reserve-x18"
    cpu = _PROCESSORS[target.level]
    return binding.Target.from_triple(triple).create_target_machine(
        cpu, features, opt=3, reloc="pic", codemodel="small"
    )
