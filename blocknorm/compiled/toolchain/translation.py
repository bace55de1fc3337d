"""Having Numba translate a kernel, with all that it calls, into the language of LLVM."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core import cgutils, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from blocknorm.compiled.kernel import Compiled, Kernel
from blocknorm.compiled.signature import ARRAY, Parameter
from blocknorm.compiled.toolchain.code import I64, PIECE, Code, Value
from blocknorm.compiled.toolchain.entry import OBJECT, entry_module, made_array
from blocknorm.compiled.toolchain.pipeline import Pipeline


class _Vector(types.Type):
    pass


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, PIECE)


# By the annotations of instructions.
_TYPES = {"int": types.int64, "float": types.float64, "None": types.void}
_TYPES |= {"Vector": _Vector("vector")}
_TYPES |= {"Floats1D": types.float64[::1], "Ints1D": types.int64[::1]}


@global_compiler_lock
def translated(kernel: Kernel, checked: bool) -> str:
    """With bounds checks, it is also refused if it writes to an array that is not marked `Out`."""
    cpu_target.target_context.refresh()
    result = _compiled(kernel, tuple(_type(each, checked) for each in kernel.parameters), checked)
    module = result.library._get_module_for_linking().clone()
    module.link_in(entry_module(kernel.parameters, result))
    return str(module)


def _type(parameter: Parameter, checked: bool) -> Any:
    if parameter.many:
        return numba.from_dtype(ARRAY)[::1]
    element = numba.from_dtype(parameter.dtype)
    if not parameter.axes:
        return element
    return types.Array(element, parameter.axes, "C", readonly=checked and not parameter.written)


@cache
def _compiled(own: Compiled, given: tuple[Any, ...], checked: bool) -> Any:
    used = own.used.items()
    callees = {name: _callee(each, checked) for name, each in used if isinstance(each, Compiled)}
    function = FunctionType(own.function.__code__, own.function.__globals__ | callees)
    flags: Any = compiler.Flags()
    flags.nrt, flags.error_model, flags.boundscheck = False, "numpy", checked
    flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.forceinline = own.kind == "inline"
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, given, None, flags, {}, None, Pipeline)


@cache
def _callee(own: Compiled, checked: bool) -> Any:
    """What Numba knows a routine or an instruction by."""

    def routine(given: tuple[Any, ...]) -> tuple[Any, Callable[..., Any]]:
        # Else it would be compiled again for each constant argument and each width of integer.
        given = tuple(
            types.int64 if isinstance(t, types.Integer) else types.unliteral(t) for t in given
        )
        result = _compiled(own, given, checked)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return result.signature, emit

    def instruction(given: tuple[Any, ...]) -> tuple[Any, Callable[..., Any]]:
        _, *declared, result = own.function.__annotations__.values()
        wanted = [_declared(text, each) for text, each in zip(declared, given, strict=True)]

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            code = _KernelCode(context, builder)
            return own.function(code, *map(code.operand, signature.args, values))

        return _TYPES[result](*wanted), emit

    # Numba counts the parameters of the function that it is given.
    count = own.function.__code__.co_argcount - (own.kind == "instruction")
    names = "".join(f"a{k}, " for k in range(count))
    typing = instruction if own.kind == "instruction" else routine
    return intrinsic(eval(f"lambda context, {names}: typing(({names}))", {"typing": typing}))


def _declared(annotation: str, given: Any) -> Any:
    if annotation.startswith("tuple"):
        return types.UniTuple(types.int64, len(given))
    return _TYPES.get(annotation, given)


class _KernelCode(Code):
    """The code of an instruction, which also knows Numba's arrays."""

    def __init__(self, context: Any, builder: Any) -> None:
        super().__init__(builder)
        self.context = context

    def operand(self, kind: Any, value: Value) -> Any:
        if isinstance(kind, types.Array):
            return _Array(self, kind, value)
        return (
            cgutils.unpack_tuple(self.builder, value) if isinstance(kind, types.UniTuple) else value
        )

    def array(self, kind: str, record: Value) -> Value:
        fields = self.builder.bitcast(record, I64.as_pointer())
        data, length = self.builder.inttoptr(self.number(fields), OBJECT), self.number(fields, 1)
        return made_array(self.context, self.builder, _TYPES[kind], data, [length])


class _Array:
    def __init__(self, code: _KernelCode, kind: Any, value: Value) -> None:
        fields = code.context.make_array(kind)(code.context, code.builder, value)
        self.code, self.kind, self.data, self.size = code, kind, fields.data, fields.nitems

    def at(self, offset: int | Value, span: int | Value) -> Value:
        """The address of an element. Bounds checks cover `span` elements from there."""
        code, builder = self.code, self.code.builder
        offset, span = code.integer(offset), code.integer(span)
        if code.context.enable_boundscheck:
            with builder.if_then(builder.icmp_signed(">", span, I64(0))):
                for index in offset, builder.add(offset, builder.sub(span, I64(1))):
                    cgutils.do_boundscheck(code.context, builder, index, self.size)
        return builder.gep(self.data, [offset])

    def written_at(self, offset: int | Value, span: int | Value) -> Value:
        if not self.kind.mutable:
            raise TypeError("a kernel writes to an array that is not marked Out")
        return self.at(offset, span)
