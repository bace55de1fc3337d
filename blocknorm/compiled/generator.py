"""Kernels that are generated for one shape, in hundredths of a second where Numba takes seconds.

A general kernel stands in for each, so one that cannot be made costs only time.
"""

from __future__ import annotations

import ctypes
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import types

from blocknorm.compiled import cache as disk
from blocknorm.compiled.code import DOUBLE, I64, Code
from blocknorm.compiled.jit import intrinsic
from blocknorm.compiled.processor import name_and_features
from blocknorm.errors import warn

# What a generator's parameters are annotated with, after its code and its shape.
Doubles: TypeAlias = Any
Addresses: TypeAlias = Any
Integer: TypeAlias = Any
_TYPES = {
    "Doubles": DOUBLE.as_pointer(),
    "Addresses": DOUBLE.as_pointer().as_pointer(),
    "Integer": I64,
}

_lock = threading.Lock()
_addresses: dict[tuple[Callable[..., Any], object], int] = {}


def address_of_kernel(generator: Callable[..., Any], shape: object) -> int:
    """The kernel that `generator(code, shape, *arguments)` writes, or 0. Its result is an integer.

    Numba's bounds checks do not see into it, but poisoned memory does: see `engine.poison`.
    """
    if (generator, shape) not in _addresses:
        with _lock:
            if (generator, shape) not in _addresses:
                _addresses[generator, shape] = _load(generator, shape)
    return _addresses[generator, shape]


def _load(generator: Callable[..., Any], shape: object) -> int:
    key = repr((generator.__module__, generator.__name__, shape, name_and_features()))
    name, stamp = f"blocknorm_{hashlib.sha256(key.encode()).hexdigest()[:20]}", _stamp(generator)
    try:
        if (machine_code := disk.read(key, stamp)) is None:
            machine_code = _compile(generator, shape, name)
            disk.write(key, stamp, machine_code)
        _linker().add_object_file(binding.ObjectFileRef.from_data(machine_code))
        _linker().finalize_object()
        return _linker().get_function_address(name)
    except (RuntimeError, AttributeError, TypeError) as error:
        warn(f"blocknorm cannot generate a kernel ({error!r:.200}), and uses a slower one")
        return 0


def _compile(generator: Callable[..., Any], shape: object, name: str) -> bytes:
    parameters = list(inspect.signature(generator).parameters.values())[2:]
    signature = ir.FunctionType(I64, [_TYPES[each.annotation] for each in parameters])
    function = ir.Function(ir.Module(), signature, name)
    function.module.triple = binding.get_process_triple()
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(generator(Code(builder), shape, *function.args) or I64(0))
    return _machine().emit_object(binding.parse_assembly(str(function.module)))


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target, (cpu, features) = (
        binding.Target.from_triple(binding.get_process_triple()),
        name_and_features(),
    )
    return target.create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


@cache
def _linker() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def _stamp(generator: Callable[..., Any]) -> str:
    """Of the generator's module. A frozen program has no source, but cannot change either."""
    module = sys.modules[generator.__module__]
    try:
        return hashlib.sha256(module.__loader__.get_data(module.__file__)).hexdigest()  # type: ignore[union-attr]
    except (OSError, AttributeError):
        return ""


def run(address: int, *arguments: int) -> int:
    """Call a generated kernel from Python, with addresses and integers."""
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + len(arguments)))(address)(*arguments)


@intrinsic
def pointer(typing: Any, array: Any, offset: Any) -> Any:
    """The address of an element of a contiguous array, as an argument for `call`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(builder.gep(data, [args[1]]), I64)

    return types.int64(array, types.int64), emit


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a generated kernel with a tuple of addresses and integers."""
    integers = types.UniTuple(types.int64, len(arguments))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(I64, [I64] * len(arguments)).as_pointer()
        values = [builder.extract_value(args[1], k) for k in range(len(arguments))]
        return builder.call(builder.inttoptr(args[0], function), values)

    return types.int64(types.int64, integers), emit
