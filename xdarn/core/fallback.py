"""Choosing between a *plain* NumPy function and the compiled *kernel* in `core.simd` that stands in for it.

The kernel is used as a rule: a plain LETKF takes about 20 times as long. The plain function is used instead

- if the kernels fail, as they may under a new version of numba; or
- if the kernel is not in numba's cache, and the work so far is too small to be worth compiling for. A first
  analysis of 30 by 30 points then takes 2 s, and not 20.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import cache, cached_property, wraps
from pkgutil import resolve_name
from time import thread_time
from typing import Any, TypeVar, cast

from xdarn.core.simd.jit import NotCompiled, cached_only
from xdarn.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

# A process may spend about this many seconds on plain functions to spare itself compiling.
_PLAIN_BUDGET_SECONDS = 4.0

# The seconds of plain work so far, measured or from `expect_analysis`. At 0, kernels are compiled as needed.
_plain_seconds = 0.0
# The kernels that were found not to be in numba's cache.
_uncached_kernels: set[str] = set()
# Acquired, and never released, by the first thread that sees a kernel fail.
_kernels_failed = threading.Lock()


def expect_analysis(columns: int, members: int, observations: int) -> None:
    """Count the time that an analysis of this size would take without the kernels.

    While the total stays within the budget, only the kernels that are already in numba's cache are used.
    """
    global _plain_seconds
    # Rough seconds for each column, for its SVD and for finding its observations.
    svd = 3e-5 + members**2 * (6e-10 * min(observations, 200) + 2e-9 * min(observations, members))
    search = 2e-8 * observations
    _plain_seconds += (columns + observations) * (svd + search)


def always_compile() -> None:
    """Use the kernels from now on, so that not even round-off depends on what numba's cache holds."""
    global _plain_seconds
    _plain_seconds = math.inf


@cache
def find_kernel(name: str) -> Callable[..., Any]:
    """Import and return the "module.name" in `xdarn.core.simd`."""
    return resolve_name(f"xdarn.core.simd.{name.replace('.', ':')}")


class HasKernelLayout:
    """A base for objects that the kernels need in another form, which is built on first use."""

    @cached_property
    def layout(self) -> object:
        """What a kernel is passed in place of this object."""
        return self._build_layout()

    def _build_layout(self) -> object:
        raise NotImplementedError


def vectorised(kernel: str) -> Callable[[Function], Function]:
    """Run `kernel`, a "module.name" in `xdarn.core.simd`, in place of the decorated plain function.

    The kernel gets the same arguments, except that a `HasKernelLayout` is replaced by its `layout`. If the
    kernel cannot be imported or compiled, the plain functions serve for the rest of the process, after one
    warning. An error that the plain function raises too is the caller's, and does not count against it.
    """

    def decorate(plain: Function) -> Function:
        @wraps(plain)
        def run(*arguments: Any, **keywords: Any) -> Any:
            avoid_compiling = 0 < _plain_seconds < _PLAIN_BUDGET_SECONDS
            if _kernels_failed.locked() or (avoid_compiling and kernel in _uncached_kernels):
                return _run_plain(plain, arguments, keywords)

            try:
                if avoid_compiling:
                    with cached_only():
                        return _run_kernel(kernel, arguments, keywords)
                return _run_kernel(kernel, arguments, keywords)
            except NotCompiled:
                _uncached_kernels.add(kernel)
                return _run_plain(plain, arguments, keywords)
            except MemoryError:
                raise
            except Exception as error:  # a changed compiler can raise anything
                cause = f"{type(error).__name__}: {error}".splitlines()[0]

            result = plain(*arguments, **keywords)  # if this raises too, the kernel was not at fault
            _disable_kernels(cause)
            return result

        return cast(Function, run)

    return decorate


def _run_kernel(kernel: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    function = find_kernel(kernel)
    converted = [each.layout if isinstance(each, HasKernelLayout) else each for each in arguments]
    return function(*converted, **keywords)


def _run_plain(plain: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Call a plain function, and count its time too: choosing settings takes many analyses, not just one."""
    global _plain_seconds
    start = thread_time()
    result = plain(*arguments, **keywords)
    _plain_seconds += thread_time() - start
    return result


def _disable_kernels(cause: str) -> None:
    """Stop using the kernels in this process. Only the first thread to get here warns."""
    if _kernels_failed.acquire(blocking=False):
        warn(
            f"the vector kernels do not work with the installed numba ({cause}). Local analyses "
            "give the same results, much more slowly; upgrade xdarn or install an older numba"
        )
