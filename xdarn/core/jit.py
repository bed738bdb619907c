"""The decorator with which the rest of xdarn compiles ordinary loops with numba."""

from xdarn.core.simd.jit import jit

__all__ = ["jit"]
