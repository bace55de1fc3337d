"""Numba's private options, which make kernels quicker to compile and to run."""

from __future__ import annotations

from typing import Any

import numba
from numba import types

from blocknorm.compiled.pipeline import Pipeline

_njit: Any = numba.njit


def kernel(function: Any, **options: Any) -> Any:
    return _njit(function, _nrt=False, no_cfunc_wrapper=True, pipeline_class=Pipeline, **options)


def routine(function: Any, **options: Any) -> Any:
    dispatcher = kernel(function, no_cpython_wrapper=True, **options)
    template = dispatcher.get_call_template

    # Numba would compile it again for each constant argument and each width of integer.
    def widened(args: Any, keywords: Any) -> Any:
        args = [types.int64 if isinstance(a, types.Integer) else types.unliteral(a) for a in args]
        return template(tuple(args), keywords)

    dispatcher.get_call_template = widened
    return dispatcher
