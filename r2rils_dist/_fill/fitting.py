"""The fit that fills the gaps, and the trials without some known cells, from which the rest is learned."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, Stopped
from .._fit.complete import complete
from .._model import Model
from .._report import StopReason
from .._runtime.blas import one_blas_thread
from .._runtime.control import current_control, job_control
from .filler import Filler, Sample, Scores, learn, placed, samples_of, with_noise
from .grid import Axis
from .holdout import hold_out, trials_needed
from .low_rank import Side, sides_of
from .matrix import Matrix, Moments
from .seasons import period_of, with_shifts
from .terms import neighbourhoods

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
        counts, seed = (self.moments[0].count, self.moments[1].count), self.options.get("seed", 0)
        # The fit refuses a bad seed, with a better message than NumPy's.
        rng = np.random.default_rng(seed if isinstance(seed, int | np.integer) and seed >= 0 else 0)
        halo = np.max([[0] * len(self.axes), *(each.halo for each in neighbourhoods(self.axes))], axis=0)
        large, draws = counts[0].sum() > LARGE, trials_needed(counts)
        trials = [
            self.matrix.without(hold_out(self.matrix, counts, halo.tolist(), rng)) for _ in range(draws)
        ]
        kept = [trial.moments() for trial in trials]
        if large:
            first = _fit(trials[0], kept[0], rank, self.options)
            lost = [own.count < (1 - _LOST) * count for own, count in zip(kept[0], counts, strict=True)]
            model = folded(first, self.matrix, lost[0], lost[1], self.options.get("memory"))
        else:
            model = _fit(self.matrix, self.moments, rank, self.options)
            log.info("Fitting again without some known cells, to try the fill on them.")
        rows, columns = self._sides(self.matrix, model, self.moments)
        with one_blas_thread():
            period = period_of(rows, columns)
            kinds, samples = neighbourhoods(self.axes, period), list[Sample]()
            for trial, own in zip(trials, kept, strict=True):
                if own[0].count.any():
                    sides = self._sides(trial, first if large else self._again(trial, own, model), own)
                    sides = with_shifts(*sides, period), sides[1]
                    most = _MOST_SAMPLES // draws
                    samples += samples_of(self.matrix, trial.hidden, sides, own[1].mean, kinds, most)
            filler, scores = learn(samples, kinds)
            rows = with_shifts(rows, columns, period) if filler.kinds else rows
        if scores is not None:
            _log(scores)
        elif self.bars:
            raise InputError("Error bars come from held-out values, and the data has too few. Give more.")
        return Fitted(model, (rows, columns), filler, scores)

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
            return _fit(trial, moments, model.rank, options | {"progress": False})

    def _sides(self, matrix: Matrix, model: Model, moments: tuple[Moments, Moments]) -> tuple[Side, Side]:
        sides = sides_of(model, (matrix.all_ids(0), matrix.all_ids(1)), (moments[0].count, moments[1].count))
        return placed(with_noise(sides, moments[1], matrix.moments(sides)) if self.bars else sides, self.axes)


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


def _log(scores: Scores) -> None:
    others = f"the low-rank fill alone has {scores.low_rank_rmse:.4g}, " * bool(scores.order)
    if scores.interpolation_rmse is not None:
        others += f"interpolation {'' if others else 'has '}{scores.interpolation_rmse:.4g}, "
    log.info(
        "On %s held-out cells the RMSE is %.4g; %sthe columns' means %s%.4g. %s",
        f"{scores.cells:,}",
        scores.rmse,
        others,
        "" if others else "have ",
        scores.means_rmse,
        f"The fill uses the order of {' and '.join(scores.order)}." if scores.order else "No order helps.",
        extra={"fields": {"held_out": scores._asdict()}},
    )
