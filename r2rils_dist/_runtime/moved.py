"""The modules that released pickles name, and that have since moved.

Each old name stays importable, and hands on to the new module when something is asked of it.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "r2rils_dist._model.evaluate": "r2rils_dist._model.predict.evaluate",
    "r2rils_dist._model.ranking": "r2rils_dist._model.rank.ranking",
    "r2rils_dist._store.arrays": "r2rils_dist._folders.arrays",
    "r2rils_dist._store.folder": "r2rils_dist._folders.folder",
    "r2rils_dist._store.place": "r2rils_dist._folders.place",
    "r2rils_dist._store.stored": "r2rils_dist._store.contents",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[old] = ModuleType(old)
        vars(module)["__getattr__"] = partial(_found_in, new)


def _found_in(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that look over all modules must not set off an import
        raise AttributeError(name)
    return getattr(import_module(module), name)
