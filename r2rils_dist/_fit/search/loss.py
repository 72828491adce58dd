"""The choice of a loss. It lies around a kind's own search, which knows nothing of losses."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np

from ..diagnostics.trial_noise import typical_error
from .trials import Candidate, Score, Trier

log = logging.getLogger("r2rils_dist.solver")

_NEAR, _FAR = 2.5, 20.0  # the thresholds of a score's weights, in typical errors
_GAIN, _SURE = 0.01, 2.75  # what the robust loss must gain: a share of the mean square, and standard errors
# Where strays hold this share of the squared error, it need only not lose. The harm of a few may lie in a few
# lines, and those among the held-out entries would join the final fit.
_BLATANT = 0.9

Search = Callable[[str, Trier], Candidate]  # runs a kind's search, as that kind is under a loss


def with_best_loss(
    search: Search, trial: Trier, loss: str | None, new_strays: Callable[[], bool]
) -> Candidate:
    """With no ``loss`` given, the robust one is tried only if the squared one leaves a heavy tail.

    A fit that starts from a model needs no trial, and gets one only if its data seems to have ``new_strays``.
    """
    if loss == "robust":
        return _robust(search("robust", lambda candidate: trial(_robust(candidate))))
    scores: list[Score] = []

    def noted(candidate: Candidate) -> Score:
        scores.append(trial(candidate))
        return scores[-1]

    chosen = search("squared", noted)
    if loss is None and not scores and chosen.kind == "learned" and new_strays():
        noted(chosen)
    alike = [
        s
        for s in scores
        if (s.candidate.kind, s.candidate.standardised) == (chosen.kind, chosen.standardised)
    ]
    best = min(alike, key=lambda score: score.error, default=None)
    if loss == "squared" or best is None or best.noise is None or best.noise.errors is None:
        return chosen
    log.info("The residuals have a heavy tail, so the robust loss is tried.")
    if not robust_wins(trial(_robust(best.candidate)), best):
        log.info("The robust loss predicts the held-out entries no better.")
        return chosen
    return with_best_loss(search, trial, "robust", new_strays)


def _robust(candidate: Candidate) -> Candidate:
    return candidate._replace(loss="robust")


def robust_wins(robust: Score, squared: Score) -> bool:
    """Compare two trials on the same held-out entries, by a score that the strays among those cannot sway.

    It is a squared error in which an entry that both miss by far loses weight, as under the robust loss. A
    near threshold alone would favour the robust fit wherever large errors are natural, so half of the weight
    lasts to a far one.
    """
    ours, theirs = robust.noise, squared.noise
    if ours is None or ours.errors is None or theirs is None or theirs.errors is None or not len(ours.errors):
        return False
    errors = np.stack([ours.errors, theirs.errors]) / ours.scales
    unit = max(min(map(typical_error, errors)), 1e-300)
    squares = np.square(np.minimum(np.abs(errors) / unit, 1e100))
    least = squares.min(axis=0)
    near, far = (t**2 / np.maximum(least, t**2) * (squares[1] - squares[0]) for t in (_NEAR, _FAR))
    gain = (near.mean() + far.mean()) / 2 / np.minimum(least, _NEAR**2).mean()
    near /= max(np.abs(near).max(), 1e-300)
    sureness = near.mean() * math.sqrt(len(near)) / max(near.std(), 1e-300)
    log.debug(
        "The robust loss gains %.3g %% on held-out entries, or %.1f standard errors.", 100 * gain, sureness
    )
    if theirs.tail > _BLATANT:
        return bool(sureness > -_SURE)
    return bool(gain > _GAIN and sureness > _SURE)
