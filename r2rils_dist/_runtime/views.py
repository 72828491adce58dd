"""Where a store and a model find their summaries and plots, which are drawn by a layer above them.

The package registers that layer as it is imported. The layer itself loads when a view is first asked for.
"""

from collections.abc import Callable
from typing import Any

_load: Callable[[], Any]


def register_views(load: Callable[[], Any]) -> None:
    """``load`` returns the module that holds the views."""
    global _load
    _load = load


def views() -> Any:
    return _load()
