"""Compiled kernels on disk, in the folder that Numba would choose.

Numba's own cache has an index that two processes can corrupt, and notices edits to a kernel's own file only.
Here each compilation is one file, written in one step and named after all that went into it:

    MODULE.KERNEL.PYTHON-CODE-VARIANT.nbc

CODE is the kernel's fingerprint. VARIANT stands for the signature, the processor and the libraries' versions.
A file that is missing, damaged or cannot be written costs a compilation and nothing more.
"""

from __future__ import annotations

import logging
import pickle
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize, types
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys

from .._folders.arrays import checksum
from .._folders.local import write_local
from .fingerprint import fingerprint, remember_sources

log = logging.getLogger("r2rils_dist.kernels")

_CHECKSUM_BYTES = 16  # a file is the checksum, in hexadecimal, and then what it covers


class KernelCache(NullCache):
    """Loads and saves one kernel's compilations, in place of Numba's own cache."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self._function, self._options = function, sorted(options.items())
        module = function.__module__.rpartition(".")[2]
        self._prefix = f"{module}.{function.__name__}.{sys.implementation.cache_tag}-"
        remember_sources(function)

    @cached_property
    def _numba(self) -> CompileResultCacheImpl:
        """Chooses the folder, and turns compiled code into data and back. Raises if no folder is writable."""
        return CompileResultCacheImpl(self._function)

    @cached_property
    def _current(self) -> str:
        """How the names of the files begin that were compiled from the code as it is."""
        return f"{self._prefix}{fingerprint(self._function)}-"

    def _folder(self) -> Path:
        return Path(self._numba.locator.get_cache_path())

    def _file(self, signature: Any, codegen: Any) -> Path:
        versions = numba.__version__, llvmlite.__version__, np.__version__
        settings = self._options, config.BOUNDSCHECK, config.OPT
        variant = repr((_spelled(signature), codegen.magic_tuple(), versions, settings))
        return self._folder() / f"{self._current}{checksum(variant.encode())}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would also load all that it can compile, SciPy included. Running needs its allocator alone.
        rtsys.initialize(target_context)
        try:
            data = self._file(sig, target_context.codegen()).read_bytes()
            stated, payload = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
            if stated != checksum(payload).encode():
                raise ValueError("it fails its checksum")
            return self._numba.rebuild(target_context, pickle.loads(payload))
        except Exception as error:
            log.debug("Compiling %s, whose cache cannot be read: %s", self._function.__name__, error)
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            if self._numba.check_cachable(cres):
                self._remove_outdated()
                data = serialize.dumps(self._numba.reduce(cres))
                write_local(str(self._file(sig, cres.codegen)), [checksum(data).encode(), data])
        except Exception as error:
            log.debug("The compiled %s cannot be cached: %s", self._function.__name__, error)

    def _remove_outdated(self) -> None:
        if self._function.__closure__:  # the kernels that one function makes share a name
            return
        for file in self._folder().glob(f"{self._prefix}*"):
            if not file.name.startswith(self._current):
                with suppress(OSError):
                    file.unlink()


def _spelled(signature: Any) -> Any:
    """A signature with the fields of its named tuples, which Numba's own name for it leaves out."""
    if isinstance(signature, tuple | types.BaseTuple):
        return getattr(signature, "name", ""), getattr(signature, "fields", ()), [*map(_spelled, signature)]
    return str(signature)
