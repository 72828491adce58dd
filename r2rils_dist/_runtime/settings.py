"""Dask's settings, and ours among them, read without loading Dask where nobody has changed any."""

from __future__ import annotations

import os
import re
import site
import sys
from pathlib import Path
from typing import Any


def setting(name: str, default: Any = None) -> Any:
    """For a name to which Dask itself gives no value."""
    if "dask" not in sys.modules and not _configured():
        return default
    import dask.config

    return dask.config.get(name, default)


def seconds(name: str, default: float | None = None) -> float:
    """A setting that is a number of seconds, or text such as "10m"."""
    import dask.config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get(name, default)))


def _configured() -> bool:
    """Whether anything is set where Dask looks. Its plug-ins put files there that hold only comments."""
    if any(name.startswith("DASK_") for name in os.environ):
        return True
    folders = [os.path.join(prefix, "etc", "dask") for prefix in (os.sep, sys.prefix, *site.PREFIXES)]
    folders.append(os.path.expanduser(os.path.join("~", ".config", "dask")))
    try:
        files = [file for folder in folders if os.path.exists(folder) for file in Path(folder).iterdir()]
        return any(re.search(rb"(?m)^[ \t]*[^#\s]", file.read_bytes()) for file in files)
    except OSError:  # let Dask decide
        return True
