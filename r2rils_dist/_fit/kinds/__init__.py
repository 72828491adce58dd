"""The kinds of fit. Each owns its view of the entries, its memory needs, search, start and score."""

from __future__ import annotations

from ..._options import Settings
from ..._store.matrix import Matrix
from ..search.trials import KindName
from .exact import ExactKind
from .implicit import ImplicitKind
from .kind import Kind, Workspace
from .learned import LearnedKind
from .ridge import RidgeKind

__all__ = ["KINDS", "Kind", "Workspace", "kind_asked_for"]

KINDS: dict[KindName, type[Kind]] = {
    "exact": ExactKind,
    "ridge": RidgeKind,
    "learned": LearnedKind,
    "implicit": ImplicitKind,
}


def kind_asked_for(settings: Settings, matrix: Matrix) -> KindName:
    """The kind whose search a job runs. That search may try other kinds, and choose one."""
    if settings.implicit:
        return "implicit"
    if settings.ridge == 0 and not settings.biases and matrix.mean_weight is None:
        return "exact"
    return "ridge" if settings.prior == "ridge" or settings.ridge is not None else "learned"
