"""Dask's settings, and ours among them, read without loading Dask where nobody has changed any."""

from __future__ import annotations

import os
import site
import sys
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
    """Whether there is anything in the places where Dask looks for settings."""
    folders = [os.path.join(prefix, "etc", "dask") for prefix in (os.sep, sys.prefix, *site.PREFIXES)]
    folders.append(os.path.expanduser(os.path.join("~", ".config", "dask")))
    return any(name.startswith("DASK_") for name in os.environ) or any(map(os.path.exists, folders))
