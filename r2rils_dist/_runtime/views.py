"""Where a store and a model find what layers above them do: their summaries and plots, and ``Model.fill``.

The package registers those layers as it is imported. Each loads when it is first asked for.
"""

from collections.abc import Callable
from typing import Any

_load: Callable[[], Any]
_load_fill: Callable[[], Any]


def register_views(load: Callable[[], Any]) -> None:
    """``load`` returns the module that holds the views."""
    global _load
    _load = load


def views() -> Any:
    return _load()


def register_fill(load: Callable[[], Any]) -> None:
    """``load`` returns the module that holds ``fill_by_model``."""
    global _load_fill
    _load_fill = load


def filling() -> Any:
    return _load_fill()
