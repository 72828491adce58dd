"""The one way in which this package compiles a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile without the GIL, cached on disk wherever a cache folder can be written."""
    return _compiled(function)


def lean_kernel(function: F) -> F:
    """A kernel that makes no array. It counts no references, so it compiles sooner and calls cost less."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: F) -> F:
    """A lean kernel that only other kernels call."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True)


def _compiled(function: F, **options: bool) -> F:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(function, compiled.targetoptions)
    return cast(F, compiled)
