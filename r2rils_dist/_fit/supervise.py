"""Run a job under watch: its progress, the user's callback, its checkpoints, and whatever cuts it short."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable
from typing import Any

from .._errors import ClusterError, Stopped
from .._report import Iteration, StopReason
from .._runtime.control import Deadline
from .._runtime.progress import Progress
from .checkpoint import Checkpoint
from .job import Job, Outcome

log = logging.getLogger("r2rils_dist.solver")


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
