"""A digest of all the code that goes into a kernel, so that an edit recompiles what it affects and no more.

A kernel depends on its own bytecode and on what its global names stand for: constants, other kernels, and
helpers such as intrinsics. A helper can register types and overloads that no name leads to, so it counts
with its whole file.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from .._folders.arrays import checksum


def fingerprint(function: Any) -> str:
    return checksum("\n".join(_Walk(function).parts(function)).encode())


def remember_sources(function: Any) -> None:
    """Read the helpers' files on import: by the time of a compilation they may have been edited."""
    walk = _Walk(function)
    for value in list(function.__globals__.values()):
        if callable(value) and (module := walk.home(value)):
            _source(module)


@cache
def _source(module: str) -> str:
    loaded: Any = sys.modules[module]
    try:
        return checksum(loaded.__loader__.get_data(loaded.__file__))
    except (AttributeError, OSError):  # typed at a prompt, or frozen into a program
        return ""


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


class _Walk:
    def __init__(self, start: Any) -> None:
        self._package = start.__module__.partition(".")[0]
        self._seen: set[int] = set()

    def home(self, value: Any) -> str | None:
        """The module that defines ``value``, if it is in the kernel's own package."""
        name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        ours = isinstance(name, str) and name.partition(".")[0] == self._package and name in sys.modules
        return name if ours else None

    def parts(self, function: Any) -> Iterator[str]:
        if id(function) in self._seen:
            yield function.__qualname__
            return
        self._seen.add(id(function))
        codes = list(_with_nested(function.__code__))
        names = [name for code in codes for name in code.co_names]
        for code in codes:
            yield f"{code.co_code.hex()} {code.co_names} {code.co_varnames}"
            yield from self._value([c for c in code.co_consts if not isinstance(c, CodeType)], names)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        yield from self._value([function.__defaults__, cells, used], names)

    def _value(self, value: Any, names: list[str]) -> Iterator[str]:
        if isinstance(value, tuple | list):
            yield f"{len(value)} items"
            for item in value:
                yield from self._value(item, names)
        elif isinstance(value, frozenset | set):
            yield repr(sorted(map(repr, value)))
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {checksum(value.tobytes())}"
        elif isinstance(value, ModuleType):
            yield value.__name__
            if self.home(value):
                members = [vars(value).get(name) for name in names]
                yield from self._value([m for m in members if not isinstance(m, ModuleType)], names)
        elif callable(value) and (module := self.home(value)):
            function = inspect.unwrap(value)
            if hasattr(value, "py_func"):
                yield repr(sorted(value.targetoptions.items()))
            else:
                yield _source(module)
            if inspect.isfunction(function):
                yield from self.parts(function)
        elif callable(value) and hasattr(value, "__name__"):
            yield value.__name__
        else:
            text = repr(value)
            yield type(value).__name__ if " at 0x" in text else text
