"""The solver's one way to the entries: run a pass, here or on a cluster, and count it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._errors import Stopped
from .._store.matrix import Matrix
from .plan import Plan, plan_for_process, plan_for_workers
from .rows import GatheredRows
from .threads import ThreadRunner
from .view import View
from .work import Pass, PassResult

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.engine")


class _Runner(Protocol):
    def run(self, work: Pass) -> PassResult: ...
    def close(self) -> None: ...


class Engine:
    def __init__(
        self,
        matrix: Matrix,
        client: Client | None = None,
        memory: int | str | None = None,
        must_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self.matrix = matrix
        self.passes = 0
        self.view = View(np.dtype(np.float64))
        self.plan: Plan | None = None
        self._client = client if len(matrix.loaders) > 1 else None  # one block is one task: do it here
        self._memory, self._must_stop = memory, must_stop
        self._runner: _Runner | None = None
        self._prepared: tuple[View, int, bool] | None = None
        self.rows = GatheredRows(self)

    def check_stop(self) -> None:
        if self._must_stop():
            raise Stopped("The fit was stopped.")

    def prepare(self, view: View, rank: int, exact: bool) -> None:
        """Plan the memory for the passes to come. Resident blocks are kept if nothing has changed."""
        if self._prepared == (view, rank, exact):
            return
        self._close_runner()
        problem = (self.matrix, rank, exact, view.dtype.itemsize, self._memory)
        if self._client is None:
            plan = plan_for_process(*problem)
            self._runner = ThreadRunner(self.matrix, view, plan)
        else:
            from .cluster import ClusterRunner
            from .watch import Watch

            watch, plan_for = Watch(self._client, self.check_stop), partial(plan_for_workers, *problem)
            runner = ClusterRunner(self.matrix, view, plan_for, watch)
            self._runner, plan = runner, runner.plan()
        if plan != self.plan:
            log.info("Memory plan: %s.", plan)
        self.view, self.plan, self._prepared = view, plan, (view, rank, exact)

    def run(self, work: Pass) -> PassResult:
        assert self._runner is not None, "prepare comes first"
        self.check_stop()
        result = self._runner.run(work)
        self.passes += 1
        return result

    def close(self) -> None:
        self._close_runner()
        self.rows.close()

    def _close_runner(self) -> None:
        if self._runner is not None:
            self._runner.close()
        self._runner = self._prepared = None
