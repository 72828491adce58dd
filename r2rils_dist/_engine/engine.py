"""The solver's one way to the entries: run a pass, here or on a cluster, and count it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._errors import Stopped
from .._runtime.control import stop_when
from .._store.matrix import Matrix
from .plan import Plan, plan_for_process, plan_for_workers, reason_to_gather
from .rows import GatheredRows, Rows
from .shelf import Shelf
from .sizes import Needs
from .snapshots import Folders, Snapshots, shared_snapshots
from .threads import ThreadRunner
from .view import View
from .work import ExtraSum, Pass, PassResult

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.engine")


class _Runner(Protocol):
    def run(self, work: Pass) -> PassResult: ...
    def close(self) -> None: ...


class Engine:
    """Runs passes over a matrix. ``extra`` joins the first, and ``rows`` changes with the plan."""

    def __init__(
        self,
        matrix: Matrix,
        client: Client | None = None,
        memory: int | str | None = None,
        must_stop: Callable[[], bool] = lambda: False,
        extra: ExtraSum | None = None,
        folders: Folders | None = None,
    ) -> None:
        self.matrix = matrix
        self.passes = 0
        self.view = View(np.dtype(np.float64))
        self.plan: Plan | None = None
        self._gathered = GatheredRows(self)
        self.rows: Rows = self._gathered
        self.extra_sum: Any = None  # the result of ``extra``, once a pass has run
        self._client = client if len(matrix.loaders) > 1 else None  # one block is one task: do it here
        self._memory, self.must_stop, self._extra = memory, must_stop, extra
        self._folders = folders or Folders()
        self.shelf = Shelf(self._folders)
        self._runner: _Runner | None = None
        self._prepared: tuple[View, Needs] | None = None

    def check_stop(self) -> None:
        if self.must_stop():
            raise Stopped("The fit was stopped.")

    def plan_for(self, view: View, needs: Needs) -> None:
        """Plan the memory for the passes to come. Resident blocks are kept if nothing has changed.

        A refusal leaves the engine as it was.
        """
        if self._prepared == (view, needs):
            return
        runner: _Runner
        rows: Rows = self._gathered
        if self._client is None:
            plan = plan_for_process(self.matrix, needs, self._memory)
            runner = ThreadRunner(self.matrix, view, plan)
        else:
            from .cluster import ClusterRunner
            from .resident import ResidentRows

            home = reason_to_gather(self.matrix, needs) or self._snapshots
            why = home if isinstance(home, str) else None
            plan_for = partial(plan_for_workers, self.matrix, needs, self._memory, why_gathered=why)
            runner = cluster = ClusterRunner(self.matrix, view, plan_for, self._client, self.must_stop)
            plan = cluster.plan()
            if isinstance(home, Snapshots):
                runner = rows = ResidentRows(self, cluster, home, view.dtype)
        self._close_runner()
        if plan != self.plan:
            log.info("Memory plan: %s.", plan)
        self._runner, self.view, self.plan, self._prepared = runner, view, plan, (view, needs)
        self.rows = rows

    @cached_property
    def _snapshots(self) -> Snapshots | str:
        assert self._client is not None
        with stop_when(self.must_stop):
            found = shared_snapshots(self._client, self.matrix, self._folders)
        if isinstance(found, str):
            log.warning(
                "The client gathers the rows, which is slower and takes more of its memory: %s.", found
            )
        else:
            log.info("Snapshots of the rows go to %s.", found.place)
        return found

    def run(self, work: Pass) -> PassResult:
        assert self._runner is not None, "plan_for comes first"
        self.check_stop()
        result = self._runner.run(work if self._extra is None else self._extra.on(work))
        if self._extra is not None:
            self._extra, self.extra_sum = None, result.sums[-1]
            result = result._replace(sums=result.sums[:-1])
        self.passes += 1
        return result

    def require_extra_sum(self) -> Any:
        """The result of ``extra``, in a pass of its own if there has been none."""
        if self._extra is not None:
            self.run(Pass("survey", _nothing))
        return self.extra_sum

    def close(self) -> None:
        self._close_runner()
        self._gathered.close()
        self.rows = self._gathered
        vars(self).pop("_snapshots", None)
        self.shelf.close()

    def _close_runner(self) -> None:
        if self._runner is not None:
            self._runner.close()
        self._runner = self._prepared = None


def _nothing(block: Any) -> tuple[()]:
    return ()
