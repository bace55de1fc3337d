"""Kernels: functions in Python that `toolchain` turns into machine code ahead of time."""
