"""Run a job under watch: its progress, the user's callback, its checkpoints, and whatever cuts it short."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable
from typing import Any

from .._engine.engine import Engine
from .._errors import ClusterError, Stopped
from .._options import Settings
from .._report import Iteration, StopReason
from .._runtime.control import Deadline
from .._runtime.progress import Progress
from .checkpoint import Checkpoint, job_identity
from .given_start import Init
from .inputs import Inputs
from .job import Job, Outcome
from .kinds import Workspace
from .ledger import Ledger
from .validation import Validation

log = logging.getLogger("r2rils_dist.solver")


def resumed_job(
    engine: Engine, settings: Settings, inputs: Inputs, init: Any, saves: Checkpoint | None
) -> Job:
    """The job, as far on as its checkpoint is."""
    matrix, held, features, _ = inputs
    start, ledger = (
        Init(init, matrix, settings, engine.shelf, saves.saved("init") if saves else None),
        Ledger(),
    )
    if saves is not None:
        identity = job_identity(matrix, settings, start.name, held, features)
        ledger = saves.resume(identity, engine.shelf).under(settings.max_iter)
    validation = None if held is None else Validation(matrix, held, settings.clip)
    return Job(Workspace(engine, settings, start, features, validation is not None), ledger, validation)


def supervised(
    job: Job,
    saves: Checkpoint | None,
    deadline: Deadline,
    show: Progress,
    callback: Callable[[Iteration], Any] | None,
) -> Outcome:
    """Whatever cuts the job short, its checkpoint is brought up to date first."""
    same = weakref.proxy(job)  # a cycle would keep the factors and their snapshots beyond the fit

    def observe(step: Iteration) -> bool:
        deadline.armed = True
        if saves is not None:
            saves.save_if_due(same.ledger)
        show(step)
        answer = None if callback is None else callback(step)
        return answer is True or (getattr(answer, "dtype", None) == "bool" and bool(answer))

    def keep() -> None:
        if saves is not None and saves.periodic:
            saves.save(same.ledger)

    try:
        return job.run(observe, keep)
    except BaseException as error:
        if saves is not None:
            try:
                saves.save(job.ledger)
            except ClusterError as loss:
                log.warning("The checkpoint stays as it was. %s", loss)
        if not isinstance(error, Stopped | KeyboardInterrupt):
            raise
        timed_out = isinstance(error, Stopped) and not deadline.requested
        outcome = job.so_far(StopReason.TIME_LIMIT if timed_out else StopReason.INTERRUPTED)
        if outcome is None:
            raise
        return outcome
