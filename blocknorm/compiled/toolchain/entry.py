"""The way into a kernel from Python, as an extension module would have it.

It holds each argument against the signature, and raises a TypeError if one does not fit. Otherwise
it releases the interpreter's lock, runs the kernel, and makes an object of the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.np.numpy_support import as_dtype

from blocknorm.compiled.loader import AXES, CONSTANTS, DATA, DTYPE, FLAGS, SHAPE
from blocknorm.compiled.signature import ARRAY, Parameter
from blocknorm.compiled.toolchain.code import DOUBLE, I32, I64, Code, Value

OBJECT, VOID = ir.IntType(8).as_pointer(), ir.VoidType()
_CONTIGUOUS, _ALIGNED, _WRITABLE = 0x1, 0x100, 0x400  # NumPy's flags
_FAST_CALL = ir.FunctionType(OBJECT, [OBJECT, OBJECT.as_pointer(), I64])
_EQUAL = I32(2)


def entry_module(parameters: Sequence[Parameter], compiled: Any) -> Any:
    context, signature = compiled.target_context, compiled.signature
    module = context.create_module("entry")
    code = _Entry(context, ir.Function(module, _FAST_CALL, "entry"))
    builder = code.builder
    code.require(builder.icmp_signed("==", code.count, I64(len(parameters))))
    values = [code.argument(k, each, signature.args[k]) for k, each in enumerate(parameters)]
    code.require(cgutils.is_null(builder, code.call("PyErr_Occurred", OBJECT)))
    thread = code.call("PyEval_SaveThread", OBJECT)
    status, value = context.call_internal_no_propagate(builder, compiled.fndesc, signature, values)
    code.call("PyEval_RestoreThread", VOID, thread)
    code.require(status.is_ok, IndexError)
    code.leave(code.boxed(signature.return_type, value))
    return binding.parse_assembly(str(module))


def made_array(context: Any, builder: Any, kind: Any, data: Value, shape: Sequence[Value]) -> Value:
    """A contiguous array as Numba holds it."""
    array, strides = (
        context.make_array(kind)(context, builder),
        [I64(as_dtype(kind.dtype).itemsize)],
    )
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    sizes = {"shape": shape, "strides": strides, "itemsize": strides[-1]}
    context.populate_array(
        array, data=builder.bitcast(data, array.data.type), meminfo=None, **sizes
    )
    return array._getvalue()


class _Entry(Code):
    def __init__(self, context: Any, function: ir.Function) -> None:
        super().__init__(ir.IRBuilder(function.append_basic_block()))
        self.context, self.tables = context, list[Value]()
        self.constants, self.arguments, self.count = function.args
        self.head = self.call("PyLong_AsLongLong", I64, self.constant(0))

    def constant(self, k: int) -> Value:
        return self.call("PyTuple_GetItem", OBJECT, self.constants, I64(k))

    def leave(self, result: Value) -> None:
        for table in self.tables:
            self.call("PyMem_Free", VOID, table)
        self.builder.ret(result)

    def require(self, condition: Value, error: type[Exception] = TypeError) -> None:
        with self.builder.if_then(self.builder.not_(condition), likely=False):
            self.call("PyErr_SetNone", VOID, self.constant(CONSTANTS.index(error)))
            self.leave(OBJECT(None))

    def argument(self, k: int, parameter: Parameter, kind: Any) -> Value:
        given, builder = self.number(self.arguments, k), self.builder
        if parameter.axes:
            read = self.table if parameter.many else self.array
            dtype = self.constant(len(CONSTANTS) + k)
            return made_array(self.context, builder, kind, *read(given, parameter, dtype))
        if parameter.dtype.kind == "b":
            return builder.icmp_signed(">", self.call("PyObject_IsTrue", I32, given), I32(0))
        if parameter.dtype.kind == "f":
            return self.call("PyFloat_AsDouble", DOUBLE, given)
        return self.call("PyLong_AsLongLong", I64, given)

    def array(self, given: Value, parameter: Parameter, dtype: Value) -> tuple[Value, list[Value]]:
        """Its data and its shape."""
        builder, fields = self.builder, self.at(given, self.head)

        def field(offset: int, its_type: Any) -> Value:
            return builder.load(builder.bitcast(self.at(fields, offset), its_type.as_pointer()))

        def expect(value: Value, wanted: int) -> None:
            self.require(builder.icmp_signed("==", value, I32(wanted)))

        flags = _CONTIGUOUS | _ALIGNED | (_WRITABLE if parameter.written else 0)
        expect(self.call("PyType_IsSubtype", I32, field(-8, OBJECT), self.constant(1)), 1)
        expect(field(AXES, I32), parameter.axes)
        expect(builder.and_(field(FLAGS, I32), I32(flags)), flags)
        expect(self.call("PyObject_RichCompareBool", I32, field(DTYPE, OBJECT), dtype, _EQUAL), 1)
        shape = [self.number(field(SHAPE, I64.as_pointer()), i) for i in range(parameter.axes)]
        return field(DATA, OBJECT), shape

    def table(self, given: Value, parameter: Parameter, dtype: Value) -> tuple[Value, list[Value]]:
        """The same for the records of a tuple's arrays."""
        builder, count = self.builder, self.call("PyTuple_Size", I64, given)
        self.require(builder.icmp_signed(">=", count, I64(0)))
        table = self.call("PyMem_Malloc", OBJECT, builder.mul(count, I64(ARRAY.itemsize)))
        self.require(cgutils.is_not_null(builder, table), MemoryError)
        self.tables.append(table)
        with cgutils.for_range(builder, count) as loop:
            each = self.call("PyTuple_GetItem", OBJECT, given, loop.index)
            data, shape = self.array(each, parameter, dtype)
            fields = builder.ptrtoint(data, I64), reduce(builder.mul, shape), *[I64(1), *shape][-2:]
            row = builder.bitcast(self.at(table, loop.index, ARRAY.itemsize), I64.as_pointer())
            for offset, value in enumerate(fields):
                self.put(row, offset, value)
        return table, [count]

    def boxed(self, kind: Any, value: Value) -> Value:
        if isinstance(kind, types.Tuple | types.UniTuple):
            parts: Any = kind
            whole = self.call("PyTuple_New", OBJECT, I64(len(kind)))
            for k, each in enumerate(cgutils.unpack_tuple(self.builder, value)):
                self.call("PyTuple_SetItem", I32, whole, I64(k), self.boxed(parts[k], each))
            return whole
        if isinstance(kind, types.Boolean):
            return self.call("PyBool_FromLong", OBJECT, self.builder.zext(value, I64))
        if isinstance(kind, types.Integer):
            value = self.context.cast(self.builder, value, kind, types.int64)
            return self.call("PyLong_FromLongLong", OBJECT, value)
        if isinstance(kind, types.Float):
            return self.call("PyFloat_FromDouble", OBJECT, value)
        assert kind == types.none
        none = self.constant(CONSTANTS.index(None))
        self.call("Py_IncRef", VOID, none)
        return none
