"""``complete``: from the user's data and options to a fitted model."""

from __future__ import annotations

import logging
import math
import os
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from .._engine.engine import Engine
from .._errors import ConvergenceWarning, DataWarning, InputError, Stopped
from .._model import Model, fitted_model
from .._readers import read_options as checked_read_options
from .._report import Iteration, Report, StopReason, Trial
from .._runtime.blas import one_blas_thread
from .._runtime.control import Deadline, current_control
from .._runtime.parallel import memory_budget, resolve_client
from .._runtime.progress import Progress
from .._solver.determined import constant_factors, pattern_warnings
from .._solver.method import Result
from .._solver.settings import Settings, checked_number, checked_settings
from .._store import as_store, check_visible
from .._store.matrix import Matrix
from .checkpoint import Checkpoint, job_identity
from .given_start import Init, check_form
from .job import Job, Outcome
from .ledger import Ledger
from .validation import Validation

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.solver")

Auto = Literal["auto"]


def complete(
    data: Any,
    rank: int | Auto,
    ridge: float | Auto = "auto",
    biases: bool | Auto = "auto",
    init: Any = "svd",
    max_iter: int = 300,
    inner_tol: float | Auto = "auto",
    restarts: int = 0,
    seed: int = 0,
    client: Client | Literal[False] | None = None,
    memory: int | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    *,
    tol: float | Auto = "auto",
    clip: bool = True,
    validation: Any = None,
    time_limit: float | None = None,
    safeguard: bool = True,
    update: str = "average",
    scale_columns: bool = False,
    duplicates: str = "error",
    progress: bool | None = None,
    **read_options: Any,
) -> Model:
    """Fit a low-rank matrix to the observed entries with R2RILS.

    Parameters
    ----------
    data
        A ``Store``, a store's path, or anything that ``ingest`` reads.
    rank
        ``"auto"`` chooses it on held-out entries.
    ridge
        0 is the paper's algorithm. A positive number is a penalty that is free of the data's unit; about 1
        suits ratings. ``"auto"`` chooses on held-out entries, and then fits all of them.
    biases
        Fit a mean, and an offset for each row and column. ``"auto"``: unless the ridge is 0.
    init
        ``"svd"``, ``"random"``, a pair ``(U, V)``, or an earlier ``Model``, which is matched by id and also
        supplies a rank or a ridge left at ``"auto"``.
    max_iter
        The most iterations of any one fit; a search or a restart is another fit.
    inner_tol
        How far LSQR lowers the residual of Step I's normal equations.
    restarts
        Up to this many more fits from random starts, until the best value has been seen twice.
    seed
        Decides the starts and the held-out entries.
    client
        By default the current Dask client, if there is one. ``False`` keeps to this machine's threads.
    memory
        The budget of each worker, or of this process, such as ``"4GiB"``.
    checkpoint
        A folder or URL for the solver's state. The same call resumes from it.
    callback
        Called with each iteration's entry of the history. Returning ``True`` ends the fit.
    tol
        The fit has converged when an iteration changes the objective by less than this share.
    clip
        With a ridge, keep predictions within the range of the training values.
    validation
        Entries in any form that ``data`` may take. The fit ends when their error no longer falls, and
        returns the iterate that is best on them.
    time_limit
        Seconds after which the checkpoint is saved and the model so far is returned, as after Ctrl-C.
    safeguard, update, scale_columns
        Variants of the algorithm without a ridge; see ``docs/accuracy.md``.
    duplicates, **read_options
        As for ``ingest``. ``storage_options`` serves the checkpoint too.
    progress
        Whether to draw a bar. By default, on a terminal and in a notebook.
    """
    control = current_control()
    deadline = Deadline(
        None if time_limit is None else checked_number("time_limit", time_limit), control.stop
    )
    settings = checked_settings(
        rank=rank,
        ridge=ridge,
        biases=biases,
        max_iter=max_iter,
        inner_tol=inner_tol,
        tol=tol,
        restarts=restarts,
        seed=seed,
        clip=clip,
        safeguard=safeguard,
        update=update,
        scale_columns=scale_columns,
    )
    check_form(init)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    memory_budget(memory)
    options, cluster = checked_read_options(read_options), resolve_client(client)
    path = control.checkpoint_on_stop if checkpoint is None else checkpoint
    saves = (
        None if path is None else Checkpoint(path, options.storage_options, periodic=checkpoint is not None)
    )

    read = partial(
        as_store,
        duplicates=duplicates,
        client=cluster or False,
        memory=memory,
        scratch=control.scratch,
        options=options,
    )
    matrix = read(data)._matrix
    held = None if validation is None else read(validation)._matrix
    settings = _for_data(settings, matrix, init)
    if matrix.values.low == matrix.values.high:
        return _constant_model(matrix, settings)
    if cluster is not None and len(matrix.loaders) > 1:
        check_visible(matrix, cluster)

    with one_blas_thread(), closing(Engine(matrix, cluster, memory, deadline.reached)) as engine:
        start = Init(init, matrix, settings.rank, settings.seed)
        ledger = Ledger() if saves is None else saves.resume(job_identity(matrix, settings, start.name, held))
        resumed_from = len(ledger.history) or None
        job = Job(engine, settings, ledger, start.at, None if held is None else Validation(matrix, held))
        del ledger  # its factors are let go as the job moves on
        with Progress(progress, limit=settings.max_iter) as show:
            outcome = _run(job, saves, deadline, show, callback)
    return _model(matrix, settings, outcome, job, resumed_from)


def _for_data(settings: Settings, matrix: Matrix, init: Any) -> Settings:
    if isinstance(init, Model):
        if settings.rank is None:
            settings = replace(settings, rank=init.report.rank)
        if settings.ridge is None and settings.rank == init.report.rank:
            settings = replace(settings, ridge=init.report.ridge)
    if settings.rank is not None and settings.rank > min(matrix.shape):
        m, n = matrix.shape[::-1] if matrix.transposed else matrix.shape
        raise InputError(
            f"The rank, {settings.rank}, is above the smaller side of this {m} x {n} matrix. "
            f"Choose a rank from 1 to {min(m, n)}."
        )
    return settings


def _run(
    job: Job,
    saves: Checkpoint | None,
    deadline: Deadline,
    show: Progress,
    callback: Callable[[Iteration], Any] | None,
) -> Outcome:
    """Whatever cuts the job short, its checkpoint is brought up to date first."""

    def observe(step: Iteration) -> bool:
        deadline.armed = True
        if saves is not None:
            saves.save_if_due(job.ledger)
        show(step)
        answer = None if callback is None else callback(step)
        return answer is True or (getattr(answer, "dtype", None) == "bool" and bool(answer))

    def keep() -> None:
        if saves is not None and saves.periodic:
            saves.save(job.ledger)

    try:
        return job.run(observe, keep)
    except BaseException as error:
        if saves is not None:
            saves.save(job.ledger)
        if not isinstance(error, Stopped | KeyboardInterrupt):
            raise
        timed_out = isinstance(error, Stopped) and not deadline.requested
        outcome = job.so_far(StopReason.TIME_LIMIT if timed_out else StopReason.INTERRUPTED)
        if outcome is None:
            raise
        return outcome


def _constant_model(matrix: Matrix, settings: Settings) -> Model:
    rank, ridge = settings.rank or 1, settings.ridge or 0.0
    biases = settings.ridge != 0 if settings.biases is None else settings.biases
    warning = (
        f"Every observed value is {matrix.values.low:g}, so the data cannot determine more than a constant "
        "matrix, which is the answer. Check that the right column was read as the values."
    )
    warnings.warn(warning, DataWarning, stacklevel=3)
    report = Report(0.0, 0, 0, StopReason.EXACT_FIT, None, rank, ridge, 0.0, warnings=(warning,))
    return fitted_model(constant_factors(matrix, rank, biases), matrix, report, biases=biases, clip=False)


def _model(matrix: Matrix, settings: Settings, outcome: Outcome, job: Job, resumed_from: int | None) -> Model:
    result, rank, ridge, reason = outcome
    doubts = [*pattern_warnings(matrix, rank, ridge), *result.warnings]
    if settings.rank is not None and rank < settings.rank:
        doubts.append(
            f"Rank {rank} fits the entries exactly, so the data cannot determine more factors. "
            f"The rest of the {settings.rank} are zero: lower the rank."
        )
        rank = settings.rank
    cautions: list[tuple[str, type[Warning]]] = [(text, DataWarning) for text in doubts]
    cautions += [(text, ConvergenceWarning) for text in _unconverged(reason, result, settings)]
    for text, category in cautions:
        warnings.warn(text, category, stacklevel=3)
    report = Report(
        train_rmse=result.rmse,
        iterations=len(job.ledger.history),
        passes=job.engine.passes,
        stop_reason=reason,
        resumed_from=resumed_from,
        rank=rank,
        ridge=ridge,
        seconds=job.seconds,
        history=job.ledger.history,
        trials=tuple(Trial(score.rank, score.ridge, score.rmse) for score in job.ledger.scores),
        warnings=tuple(text for text, _ in cautions),
    )
    biases = not settings.is_exact(ridge) and settings.biases is not False
    factors = result.factors.widened(rank)
    return fitted_model(factors, matrix, report, biases=biases, clip=settings.clip and ridge > 0)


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
    if reason.resumable:
        cause = "reached its time limit" if reason == StopReason.TIME_LIMIT else "was interrupted"
        return [
            f"The fit {cause} and did not converge: resume from its checkpoint, or pass it as init. {error}"
        ]
    return []
