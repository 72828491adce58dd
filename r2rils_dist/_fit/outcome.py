"""From a job's outcome to the model, with its report and its warnings."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import ConvergenceWarning, DataWarning, warn
from .._model import Model, fitted_model
from .._options import Settings
from .._report import Report, StopReason
from .._solver.determined import constant_factors, pattern_warnings
from .._solver.method import Result
from .._solver.penalised.answer import settled
from .._store.matrix import Matrix
from .alignment import aligned
from .diagnostics.odd_values import value_warnings
from .job import Job, Outcome
from .lists import report_fields
from .search.noise import noise_factors


def model_of(job: Job, outcome: Outcome, resumed_from: int | None, said: tuple[str, ...]) -> Model:
    """``said`` are the warnings that have been given already."""
    (result, candidate, reason, blend), matrix, settings = outcome, job.engine.matrix, job.settings
    result, ledger = settled(result).with_columns(np.asarray), job.ledger
    if (earlier := job.workspace.init.model) is not None:
        result = aligned(result, earlier, matrix)
    cautions: list[tuple[str, type[Warning]]] = [(text, DataWarning) for text in _concerns(job, outcome)]
    unconverged = [*job.workspace.shortfalls[:1], *_unconverged(reason, result, settings)]
    cautions += [(text, ConvergenceWarning) for text in unconverged]
    for text, category in cautions:
        warn(text, category)

    matrix, fitted, noise, spreads = (
        replace(matrix, values=result.values or matrix.values),
        result.fitted,
        None,
        None,
    )
    if fitted is not None and fitted.noise is not None:
        noise = math.sqrt(fitted.noise) * (1.0 if candidate.standardised else fitted.scale)
        spreads = noise_factors(ledger.scores, candidate, fitted, matrix, earlier)
    exact = candidate.kind == "exact"
    report = Report(
        train_rmse=result.rmse,
        iterations=len(ledger.history),
        passes=job.engine.passes,
        stop_reason=reason,
        resumed_from=resumed_from,
        rank=settings.rank or candidate.rank,
        ridge=result.ridge,
        seconds=job.seconds,
        history=ledger.history,
        trials=tuple(score.as_trial() for score in ledger.scores if math.isfinite(score.rmse)),
        warnings=(*said, *(text for text, _ in cautions)),
        prior="ridge" if noise is None else "learned",
        feedback=settings.feedback,
        zero_weight=candidate.zero_weight,
        noise=noise,
        effective_rank=_rank_above_the_noise(result, matrix) if exact else result.effective_rank,
        loss=candidate.loss,
        **({} if ledger.lists is None else report_fields(ledger.lists, made=blend is not None)),
    )
    return fitted_model(
        result.factors,
        matrix,
        report,
        rank=report.rank,
        blend=blend,
        biases=candidate.has_biases(settings),
        clip=settings.clip and result.ridge > 0 and not settings.implicit,
        objective=fitted,
        noise=spreads,
        features=job.workspace.features,
    )


def _concerns(job: Job, outcome: Outcome) -> list[str]:
    """What the user should know of the data and the start."""
    (result, candidate, reason, _), matrix, settings = outcome, job.engine.matrix, job.settings
    found = [] if settings.implicit else pattern_warnings(matrix, result.factors.rank, result.ridge)
    found = [*found, *result.warnings, *job.workspace.init.warnings]
    if job.engine.extra_sum is not None and result.ridge > 0:
        # A search that was cut short may yet have come to standardise.
        found += value_warnings(job.engine.extra_sum, matrix, candidate.standardised or reason.resumable)
    if settings.prior == "learned" and candidate.kind == "ridge" and reason.converged:
        found.append(
            "A plain ridge predicts held-out entries clearly better than the learned prior, and replaces it. "
            "So the model has no error bars. Look for stray values, or for columns in different units."
        )
    if settings.rank is not None and candidate.rank < settings.rank:
        found.append(
            f"Rank {candidate.rank} fits the entries exactly, so the data cannot determine more factors. "
            f"The rest of the {settings.rank} are zero: lower the rank."
        )
    return found


def constant_model(matrix: Matrix, settings: Settings) -> Model:
    rank, ridge = settings.rank or 1, settings.ridge or 0.0
    biases = settings.ridge != 0 if settings.biases is None else settings.biases
    warning = (
        f"Every observed value is {matrix.values.low:g}, so the data cannot determine more than a constant "
        "matrix, which is the answer. Check that the right column was read as the values; if the entries are "
        'clicks or purchases, use feedback="implicit" (--feedback implicit).'
    )
    warn(warning)
    report = Report(
        0.0,
        0,
        0,
        StopReason.EXACT_FIT,
        None,
        rank,
        ridge,
        0.0,
        warnings=(warning,),
        effective_rank=int(not biases),
    )
    return fitted_model(constant_factors(matrix, rank, biases), matrix, report, biases=biases, clip=False)


def _rank_above_the_noise(result: Result, matrix: Matrix) -> int:
    """Of a fit without a ridge: the components that are larger than one fitted to its errors would be."""
    (m, n), f, entries = matrix.shape, result.factors, matrix.n_entries
    unit = max(abs(matrix.values.low), abs(matrix.values.high))
    sizes = np.linalg.norm(f.P / unit, axis=0) * np.linalg.norm(f.Q, axis=0) / math.sqrt(m * n)
    edge = result.rmse / unit * (math.sqrt(m / entries) + math.sqrt(n / entries))
    return int(np.count_nonzero(sizes > max(2 * edge, 1e-12 * sizes.max())))


def _unconverged(reason: StopReason, result: Result, settings: Settings) -> list[str]:
    error = (
        f"The model so far has a training RMSE of {result.rmse:.4g}." if math.isfinite(result.rmse) else ""
    )
    if reason == StopReason.MAX_ITER:
        return [
            f"The fit did not converge in max_iter={settings.max_iter} iterations: raise max_iter. {error}"
        ]
    if reason == StopReason.DIVERGED:
        return [f"The fit diverged: try restarts, a lower rank or a ridge. {error}"]
    if reason == StopReason.STALLED:
        return [f"The fit stalled and did not converge: try restarts, a lower rank or a ridge. {error}"]
    if reason.resumable:
        cause = "reached its time limit" if reason == StopReason.TIME_LIMIT else "was interrupted"
        return [
            f"The fit {cause} and did not converge: resume from its checkpoint, or pass it as init. {error}"
        ]
    return []
