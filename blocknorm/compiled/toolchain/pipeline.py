"""How Numba is made to translate kernels.

Numba lets every index be negative, which puts a test and an addition into each access. Kernels
never count from the end, so we make their indices unsigned.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.untyped_passes import LiteralUnroll
from numba.extending import intrinsic


@intrinsic
def _unsigned(typing: Any, index: Any) -> Any:
    several = isinstance(index, types.BaseTuple)
    result = types.UniTuple(types.uint64, len(index)) if several else types.uint64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[0], index, result)

    return result(index), emit


@intrinsic
def _plain_loops(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        set.add(builder.function.attributes, '"no-builtins"')  # and no call to memset for a loop

    return types.void(), emit


def _extreme(relation: str) -> Any:
    """`min` or `max` of two numbers. Numba compiles a function for each pair of types."""

    def choose(typing: Any, a: Any, b: Any) -> Any:
        real = isinstance(a, types.Float) or isinstance(b, types.Float)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if real else builder.icmp_signed
            return builder.select(compare(relation, args[1], args[0]), args[1], args[0])

        number = types.float64 if real else types.int64
        return number(number, number), emit

    return intrinsic(choose)


_NEEDLESS = {"InlineClosureLikes", "InlineOverloads", "NopythonRewrites"}  # for array expressions
_BUILT_IN = {min: _extreme("<"), max: _extreme(">")}


@register_pass(mutates_CFG=False, analysis_only=False)
class _Rewrite(FunctionPass):
    _name = "blocknorm_rewrite"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        for label, block in blocks.items():
            statements, block.body = block.body, []
            for statement in statements:
                access = statement.value if isinstance(statement, ir.Assign) else statement
                if isinstance(access, ir.Global) and (access.value is min or access.value is max):
                    access.value = _BUILT_IN[access.value]
                if isinstance(access, ir.SetItem) or getattr(access, "op", "") == "getitem":
                    access.index = _call(block, _unsigned, access.index)
                if label == min(blocks) and statement is statements[-1]:
                    _call(block, _plain_loops)
                block.body.append(statement)
        state.func_ir._definitions = build_definitions(blocks)
        return True


def _call(block: Any, function: Any, *args: Any) -> Any:
    """Append a call to a block, and return the variable that holds its result."""
    callee, result = (block.scope.redefine(name, block.loc) for name in ("$callee", "$result"))
    block.body.append(
        ir.Assign(ir.Global(function.__name__, function, block.loc), callee, block.loc)
    )
    block.body.append(ir.Assign(ir.Expr.call(callee, list(args), (), block.loc), result, block.loc))
    return result


class _Library(JITCodeLibrary):
    """It only gathers LLVM's text, which `machine` optimises once for each target."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class Pipeline(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.flags.no_compile = True
        passes = DefaultPassBuilder.define_nopython_pipeline(state)
        passes.passes = [each for each in passes.passes if each[0].__name__ not in _NEEDLESS]
        passes.add_pass_after(_Rewrite, LiteralUnroll)
        passes.finalize()
        return [passes]
