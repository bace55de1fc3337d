"""A kernel that compiles at once, made afresh as another process would make it."""

import numpy as np
from blocknorm.compiled.jit import inline, kernel

VALUES = np.arange(5.0)

SOURCE = """
@inline
def changed(values, i):
    return values[i] {operator} FACTOR

@kernel
def total(values):
    result = 0.0
    for i in range(len(values)):
        result += changed(values, i)
    if result < 0:
        values[0] += 1
        raise ArithmeticError
    return result
"""


def tiny_kernel(factor=2, operator="*"):
    scope = {"__name__": __name__, "inline": inline, "kernel": kernel, "FACTOR": factor}
    exec(SOURCE.format(operator=operator), scope)
    return scope["total"]
