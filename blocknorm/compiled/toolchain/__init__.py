"""From a kernel's source to its machine code. Only this touches Numba and LLVM.

`translation` has Numba write LLVM's text, to which `entry` adds the way in from Python. `machine`
compiles that for each target, and `linker` makes an image of it that needs no compiler to load.
"""
