"""What a job will first ask of the memory plan, for ``r2rils info``."""

from __future__ import annotations

from .._engine.sizes import Needs
from .._options import Settings
from .._store.matrix import Matrix
from .kinds import KINDS, kind_asked_for


def first_needs(
    matrix: Matrix, rank: int, ridge: float | None = None, feedback: str = Settings.feedback
) -> Needs:
    """Those of the first fit that a job with only these options makes."""
    settings = Settings(rank, ridge, feedback=feedback)
    kind = KINDS[kind_asked_for(settings, matrix)]
    return kind.needs(kind.first_candidate(settings, matrix), settings, matrix, (None, None))
