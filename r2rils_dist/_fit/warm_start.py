"""What one fit of a job takes over from the trials before it."""

from __future__ import annotations

import numpy as np

from .._solver.method import Start
from .._solver.penalised.start import lifted
from .._solver.settings import Settings
from .._store.matrix import Matrix
from .ledger import Ledger
from .needs import is_exact
from .search.exact import fits_exactly
from .search.trials import Candidate, Score


def leads(score: Score, anchor: Score, matrix: Matrix) -> bool:
    """Whether the next fit starts from this trial. Algorithm 1 must earn that from a learned prior.

    A plain ridge need not: on very sparse data, a learned prior that starts from it ends better.
    """
    if anchor.candidate.ridge is None and score.ridge == 0:
        return anchor.exact_rank is not None or fits_exactly(score, matrix)
    return anchor.rank != score.rank or score.error < anchor.error


def warm_start(candidate: Candidate, ledger: Ledger, settings: Settings, matrix: Matrix) -> Start | None:
    """None if no trial has anything to offer."""
    anchor, directions = ledger.anchor, ledger.directions
    source = ledger.scores[anchor.score].candidate if anchor else None
    exact, from_exact = (c is not None and is_exact(c, settings, matrix) for c in (candidate, source))
    same_rank = source is not None and source.rank == candidate.rank
    continues_exact = from_exact and same_rank
    if exact and not continues_exact and directions is not None and directions.shape[1] >= candidate.rank:
        return Start(V=np.ascontiguousarray(np.asarray(directions)[:, : candidate.rank]))
    if anchor is None or source is None or not same_rank or source.standardised != candidate.standardised:
        return None
    if exact or from_exact or source.biases != candidate.biases:
        return Start(V=anchor.start.V)
    if candidate.ridge is None:
        return anchor.start
    assert anchor.start.V is not None
    weaker = source.ridge is None or candidate.ridge < source.ridge
    V = lifted(np.asarray(anchor.start.V), candidate.rank) if weaker else anchor.start.V
    return Start(V=V, col_bias=anchor.start.col_bias)
