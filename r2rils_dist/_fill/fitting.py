"""The fit that fills the gaps, and the trials without some known cells, from which the rest is learned."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, Stopped
from .._fit.complete import complete
from .._model import Model
from .._report import StopReason
from .._runtime.blas import one_blas_thread
from .._runtime.control import current_control, job_control
from .filler import Filler, Sample, Scores, learn, placed, samples_of
from .grid import Axis
from .holdout import hold_out, trials_needed
from .low_rank import Side, sides_of
from .matrix import Hidden, Matrix, Moments
from .scales import stray_limit, with_noise, with_spread
from .seasons import period_of, with_shifts
from .terms import Neighbourhood, neighbourhoods

log = logging.getLogger("r2rils_dist.fill")

LARGE = 1 << 24  # known cells; beyond this, those held out are too small a share to be worth a second fit
_LOST = 0.2  # a line that lost this share of its cells is then solved again
_MOST_SAMPLES = 150_000
_OF_THE_MAIN_FIT = ("checkpoint", "callback", "validation")


class Fitted(NamedTuple):
    model: Model
    sides: tuple[Side, Side]
    filler: Filler
    scores: Scores | None


class _Trial(NamedTuple):
    """What a fit without the ``hidden`` cells knows."""

    hidden: Hidden
    rows: Side
    columns: Side
    means: np.ndarray


@dataclass(frozen=True)
class Fitting:
    matrix: Matrix
    axes: Sequence[Axis]
    moments: tuple[Moments, Moments]
    options: dict[str, Any]  # of ``complete``
    bars: bool

    def plain(self, rank: Any) -> Fitted:
        """With nothing held out."""
        model = _fit(self.matrix, self.moments, rank, self.options)
        return Fitted(model, self._sides(self.matrix, model, self.moments), Filler(), None)

    def tried(self, rank: Any) -> Fitted:
        """With corrections and error bars from held-out gaps."""
        model, trials = self._fits(rank)
        rows, columns = self._sides(self.matrix, model, self.moments)
        with one_blas_thread():
            period = period_of(rows, columns)
            kinds = neighbourhoods(self.axes, period)
            trials = [each._replace(rows=with_shifts(each.rows, each.columns, period)) for each in trials]
            strays = model.report.loss == "robust"
            filler, scores = self._learned(trials, kinds, strays, None)
            if strays and scores is not None and kinds:  # but a large residual may be a real and local event
                windows = [box for box, _ in trials[0].hidden.masks]
                limit = stray_limit(rows, columns, windows, self.matrix.gathered(windows))
                wary, its_scores = self._learned(trials, kinds, strays, limit)
                if its_scores is not None and its_scores.rmse < scores.rmse:
                    filler, scores, columns = wary, its_scores, replace(columns, limit=limit)
            rows = with_shifts(rows, columns, period) if filler.kinds else rows
        if scores is not None:
            _log(scores, bool(kinds))
        elif self.bars:
            raise InputError("Error bars come from held-out values, and the data has too few. Give more.")
        return Fitted(model, (rows, columns), filler, scores)

    def _fits(self, rank: Any) -> tuple[Model, list[_Trial]]:
        counts, seed = (self.moments[0].count, self.moments[1].count), self.options.get("seed", 0)
        # The fit refuses a bad seed, with a better message than NumPy's.
        rng = np.random.default_rng(seed if isinstance(seed, int | np.integer) and seed >= 0 else 0)
        halo = np.max([[0] * len(self.axes), *(each.halo for each in neighbourhoods(self.axes))], axis=0)
        model, trials = None, []
        if counts[0].sum() <= LARGE:
            model = _fit(self.matrix, self.moments, rank, self.options)
            log.info("Fitting again without some known cells, to try the fill on them.")
        for _ in range(trials_needed(counts) if model else 1):
            rest = self.matrix.without(hold_out(self.matrix, counts, halo.tolist(), rng))
            kept = rest.moments()
            if model is None:
                tried = _fit(rest, kept, rank, self.options)
                lost = [own.count < (1 - _LOST) * count for own, count in zip(kept, counts, strict=True)]
                model = folded(tried, self.matrix, lost[0], lost[1], self.options.get("memory"))
            elif kept[0].count.any():
                tried = self._again(rest, kept, model)
            else:
                continue
            trials.append(_Trial(rest.hidden, *self._sides(rest, tried, kept), kept[1].mean))
        assert model is not None
        return model, trials

    def _learned(
        self, trials: list[_Trial], kinds: list[Neighbourhood], strays: bool, limit: np.ndarray | None
    ) -> tuple[Filler, Scores | None]:
        samples: list[Sample] = []
        for hidden, rows, columns, means in trials:
            sides = rows, replace(columns, limit=limit)
            samples += samples_of(self.matrix, hidden, sides, means, kinds, _MOST_SAMPLES // len(trials))
        return learn(samples, kinds, strays)

    def _again(self, trial: Matrix, moments: tuple[Moments, Moments], model: Model) -> Model:
        """A small array's trial. It is soon repeated, so it has no checkpoint; its warnings are no news."""
        options = {name: value for name, value in self.options.items() if name not in _OF_THE_MAIN_FIT}
        if isinstance(options.get("init"), tuple | list):  # the trial may lack some of its rows
            del options["init"]
        if model.report.stop_reason != StopReason.TIME_LIMIT:  # or the result would depend on the clock
            options.pop("time_limit", None)
        stop, scratch = current_control().stop, current_control().scratch
        with nullcontext() if stop is None else job_control(stop, scratch=scratch), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _fit(trial, moments, model.rank, options | {"progress": False, "loss": model.report.loss})

    def _sides(self, matrix: Matrix, model: Model, moments: tuple[Moments, Moments]) -> tuple[Side, Side]:
        ids, counts = (matrix.all_ids(0), matrix.all_ids(1)), (moments[0].count, moments[1].count)
        rows, columns = placed(sides_of(model, ids, counts), self.axes)
        sides = rows, with_spread(columns, moments[1])
        return with_noise(*sides, matrix.moments(sides)) if self.bars else sides


def _fit(matrix: Matrix, moments: tuple[Moments, Moments], rank: Any, options: dict[str, Any]) -> Model:
    """Empty rows and columns are left out, and must not make a rank too high that suits the shape."""
    most = min(int(np.count_nonzero(each.count)) for each in moments)
    if isinstance(rank, int | np.integer) and most < rank <= min(each.count.size for each in moments):
        rank = most
    model = complete(matrix.source(), rank, **options)
    reason = model.report.stop_reason
    if reason.resumable and current_control().stop is not None:
        raise Stopped("The fit was cut short.")  # a command goes on from its checkpoint
    if reason == StopReason.INTERRUPTED:
        raise KeyboardInterrupt
    return model


def folded(model: Model, matrix: Matrix, rows: np.ndarray, columns: np.ndarray, memory: Any) -> Model:
    """The model with these rows, and then these columns, solved from the matrix's entries."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*that the model lacks")
        if rows.any():
            model = model.fold_in(matrix.source(rows=rows), memory=memory)
        if columns.any():
            model = model.fold_in(matrix.source(columns=columns), side="cols", memory=memory)
    return model


def _log(scores: Scores, any_order: bool) -> None:
    others = {
        "the low-rank fill alone": scores.low_rank_rmse if scores.order else None,
        "interpolation": scores.interpolation_rmse,
        "the columns' means": scores.means_rmse,
    }
    unused = (
        "No order helps."
        if any_order
        else "No dimension is taken to have an order; see ordered= (--ordered)."
    )
    log.info(
        "On %s held-out cells the RMSE is %.4g; beside it, %s. %s",
        f"{scores.cells:,}",
        scores.rmse,
        ", ".join(f"{name} {error:.4g}" for name, error in others.items() if error is not None),
        f"The fill uses the order of {' and '.join(scores.order)}." if scores.order else unused,
        extra={"fields": {"held_out": scores._asdict()}},
    )
