"""Standard input and named pipes, for a command that reads its input twice."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path


@contextmanager
def readable_twice(paths: list[str]) -> Iterator[list[str]]:
    """The same paths, with a temporary copy in the place of each pipe."""
    with tempfile.TemporaryDirectory(prefix="r2rils-") as folder:
        yield [
            _copied(path, Path(folder, str(number))) if _is_pipe(path) else path
            for number, path in enumerate(paths)
        ]


def _is_pipe(path: str) -> bool:
    if path == "-":
        return sys.stdin is not None and not sys.stdin.isatty()
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _copied(path: str, folder: Path) -> str:
    folder.mkdir()
    copy = folder / ("standard input" if path == "-" else Path(path).name)
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe, copy.open("wb") as file:
        shutil.copyfileobj(pipe, file)
    return str(copy)
