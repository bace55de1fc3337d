"""The way into a kernel from Python, as an extension module would have it.

It holds each argument against the signature, and raises a TypeError if one does not fit. Otherwise
it releases the interpreter's lock, runs the kernel, and makes an object of the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from blocknorm.compiled.loader import AXES, CONSTANTS, DATA, DTYPE, FLAGS, SHAPE
from blocknorm.compiled.signature import Parameter
from blocknorm.compiled.toolchain.code import DOUBLE, I32, I64, Code, Value

OBJECT, VOID = ir.IntType(8).as_pointer(), ir.VoidType()
_CONTIGUOUS, _ALIGNED, _WRITABLE = 0x1, 0x100, 0x400  # NumPy's flags
_EQUAL = I32(2)


def entry_module(parameters: Sequence[Parameter], compiled: Any) -> Any:
    context, (result, kinds) = (
        compiled.target_context,
        (compiled.signature.return_type, compiled.signature.args),
    )
    module = context.create_module("entry")
    code = _Entry(
        ir.Function(module, ir.FunctionType(OBJECT, [OBJECT, OBJECT.as_pointer(), I64]), "entry")
    )
    builder = code.builder
    code.require(builder.icmp_signed("==", code.count, I64(len(parameters))))
    values = [
        code.array(context, kinds[k], k, each) if each.axes else code.scalar(k, each)
        for k, each in enumerate(parameters)
    ]
    code.require(cgutils.is_null(builder, code.call("PyErr_Occurred", OBJECT)))
    thread = code.call("PyEval_SaveThread", OBJECT)
    status, value = context.call_internal_no_propagate(
        builder, compiled.fndesc, compiled.signature, values
    )
    code.call("PyEval_RestoreThread", VOID, thread)
    code.require(status.is_ok, IndexError)
    builder.ret(code.boxed(context, result, value))
    return binding.parse_assembly(str(module))


class _Entry(Code):
    def __init__(self, function: ir.Function) -> None:
        super().__init__(ir.IRBuilder(function.append_basic_block()))
        self.constants, self.arguments, self.count = function.args
        self.head = self.call("PyLong_AsLongLong", I64, self.constant(0))
        self.ndarray = self.constant(1)

    def constant(self, k: int) -> Value:
        return self.call("PyTuple_GetItem", OBJECT, self.constants, I64(k))

    def require(self, condition: Value, error: type[Exception] = TypeError) -> None:
        with self.builder.if_then(self.builder.not_(condition), likely=False):
            self.call("PyErr_SetNone", VOID, self.constant(CONSTANTS.index(error)))
            self.builder.ret(OBJECT(None))

    def scalar(self, k: int, parameter: Parameter) -> Value:
        given = self.number(self.arguments, k)
        if parameter.dtype.kind == "b":
            return self.builder.icmp_signed(">", self.call("PyObject_IsTrue", I32, given), I32(0))
        if parameter.dtype.kind == "f":
            return self.call("PyFloat_AsDouble", DOUBLE, given)
        return self.call("PyLong_AsLongLong", I64, given)

    def array(self, context: Any, kind: Any, k: int, parameter: Parameter) -> Value:
        builder, fields = self.builder, self.at(self.number(self.arguments, k), self.head)

        def field(offset: int, its_type: Any) -> Value:
            return builder.load(builder.bitcast(self.at(fields, offset), its_type.as_pointer()))

        def expect(value: Value, wanted: int) -> None:
            self.require(builder.icmp_signed("==", value, I32(wanted)))

        flags = _CONTIGUOUS | _ALIGNED | (_WRITABLE if parameter.written else 0)
        expect(self.call("PyType_IsSubtype", I32, field(-8, OBJECT), self.ndarray), 1)
        expect(field(AXES, I32), parameter.axes)
        expect(builder.and_(field(FLAGS, I32), I32(flags)), flags)
        dtypes = field(DTYPE, OBJECT), self.constant(len(CONSTANTS) + k)
        expect(self.call("PyObject_RichCompareBool", I32, *dtypes, _EQUAL), 1)

        shape = [self.number(field(SHAPE, I64.as_pointer()), i) for i in range(parameter.axes)]
        strides = [I64(parameter.dtype.itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        data, size = field(DATA, array.data.type), strides[-1]
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    def boxed(self, context: Any, kind: Any, value: Value) -> Value:
        if isinstance(kind, types.BaseTuple):
            whole = self.call("PyTuple_New", OBJECT, I64(len(kind)))
            for k, each in enumerate(cgutils.unpack_tuple(self.builder, value)):
                self.call("PyTuple_SetItem", I32, whole, I64(k), self.boxed(context, kind[k], each))
            return whole
        if isinstance(kind, types.Boolean):
            return self.call("PyBool_FromLong", OBJECT, self.builder.zext(value, I64))
        if isinstance(kind, types.Integer):
            value = context.cast(self.builder, value, kind, types.int64)
            return self.call("PyLong_FromLongLong", OBJECT, value)
        if isinstance(kind, types.Float):
            return self.call("PyFloat_FromDouble", OBJECT, value)
        assert kind == types.none
        none = self.constant(CONSTANTS.index(None))
        self.call("Py_IncRef", VOID, none)
        return none
