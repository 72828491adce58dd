"""The solver's one way to the entries: run a pass, here or on a cluster, and count it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._errors import Stopped
from .._store.matrix import Matrix
from .plan import Plan, plan_for_process, plan_for_workers
from .rows import GatheredRows
from .sizes import Needs
from .threads import ThreadRunner
from .view import View
from .work import Pass, PassResult, Rider

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.engine")


class _Runner(Protocol):
    def run(self, work: Pass) -> PassResult: ...
    def close(self) -> None: ...


class Engine:
    """A ``rider`` goes with the first pass."""

    def __init__(
        self,
        matrix: Matrix,
        client: Client | None = None,
        memory: int | str | None = None,
        must_stop: Callable[[], bool] = lambda: False,
        rider: Rider | None = None,
    ) -> None:
        self.matrix = matrix
        self.passes = 0
        self.view = View(np.dtype(np.float64))
        self.plan: Plan | None = None
        self.rows = GatheredRows(self)
        self.ridden: Any = None  # what the rider has found
        self._client = client if len(matrix.loaders) > 1 else None  # one block is one task: do it here
        self._memory, self._must_stop, self._rider = memory, must_stop, rider
        self._runner: _Runner | None = None
        self._prepared: tuple[View, Needs] | None = None

    def check_stop(self) -> None:
        if self._must_stop():
            raise Stopped("The fit was stopped.")

    def plan_for(self, view: View, needs: Needs) -> None:
        """Plan the memory for the passes to come. Resident blocks are kept if nothing has changed.

        A refusal leaves the engine as it was.
        """
        if self._prepared == (view, needs):
            return
        runner: _Runner
        if self._client is None:
            plan = plan_for_process(self.matrix, needs, self._memory)
            runner = ThreadRunner(self.matrix, view, plan)
        else:
            from .cluster import ClusterRunner

            plan_for = partial(plan_for_workers, self.matrix, needs, self._memory)
            runner = ClusterRunner(self.matrix, view, plan_for, self._client, self._must_stop)
            plan = runner.plan()
        self._close_runner()
        if plan != self.plan:
            log.info("Memory plan: %s.", plan)
        self._runner, self.view, self.plan, self._prepared = runner, view, plan, (view, needs)

    def run(self, work: Pass) -> PassResult:
        assert self._runner is not None, "plan_for comes first"
        self.check_stop()
        result = self._runner.run(work if self._rider is None else self._rider.on(work))
        if self._rider is not None:
            self._rider, self.ridden = None, result.sums[-1]
            result = result._replace(sums=result.sums[:-1])
        self.passes += 1
        return result

    def ride(self) -> Any:
        """What the rider finds, in a pass of its own if there has been none."""
        if self._rider is not None:
            self.run(Pass("survey", _nothing))
        return self.ridden

    def close(self) -> None:
        self._close_runner()
        self.rows.close()

    def _close_runner(self) -> None:
        if self._runner is not None:
            self._runner.close()
        self._runner = self._prepared = None


def _nothing(block: Any) -> tuple[()]:
    return ()
