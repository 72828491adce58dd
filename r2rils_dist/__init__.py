"""Low-rank matrix completion with R2RILS, out of core and across a Dask cluster.

The names in ``__all__`` are the whole public interface. Each is imported on first use, so that
``r2rils --help`` loads neither Dask nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._runtime.moved import keep_old_names
from ._runtime.views import register_fill, register_views

__version__ = "0.3.0"

if TYPE_CHECKING:
    from ._errors import ClusterError, ConvergenceWarning, DamagedError, DataWarning, InputError, StorageError
    from ._estimators import R2RILS, R2RILSImputer
    from ._fill import fill
    from ._fit.complete import complete
    from ._model import Model, load_model
    from ._store import Store, ingest, open_store

__all__ = [
    "R2RILS",
    "ClusterError",
    "ConvergenceWarning",
    "DamagedError",
    "DataWarning",
    "InputError",
    "Model",
    "R2RILSImputer",
    "StorageError",
    "Store",
    "complete",
    "fill",
    "ingest",
    "load_model",
    "open_store",
]

_HOMES = {
    "._fit.complete": ["complete"],
    "._fill": ["fill"],
    "._errors": [
        "ClusterError",
        "ConvergenceWarning",
        "DamagedError",
        "DataWarning",
        "InputError",
        "StorageError",
    ],
    "._estimators": ["R2RILS", "R2RILSImputer"],
    "._model": ["Model", "load_model"],
    "._store": ["Store", "ingest", "open_store"],
}

keep_old_names()
register_views(lambda: import_module("._display", __name__))
register_fill(lambda: import_module("._fill", __name__))


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
