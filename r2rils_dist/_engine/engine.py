"""The solver's one way to the entries: run a pass, here or on a cluster, and count it."""

from __future__ import annotations

import errno
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DamagedError, Stopped, StorageError
from .._runtime.activity import activity
from .._runtime.control import stop_when
from .._store.matrix import Matrix
from .local import ThreadRunner
from .plan import Plan, plan_for_process, plan_for_workers, reason_to_gather
from .rows import GatheredRows, Rows
from .shelf import Shelf
from .sizes import Needs
from .snapshots import Folders, is_temporary
from .view import View
from .work import ExtraSum, Pass, PassResult

if TYPE_CHECKING:
    from distributed import Client

    from .cluster.runner import ClusterRunner
    from .cluster.team import Team
    from .resident.rows import ResidentRows

log = logging.getLogger("r2rils_dist.engine")

_INPUT_LOST = (
    "The temporary copy of the input, {}, was removed or changed while in use. Run the job again with a "
    "scratch folder that is left alone (--scratch), or ingest the input first."
)


class Engine:
    """Runs passes over a matrix. ``extra`` joins the first, and ``rows`` may change with the plan."""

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
        self.extra_sum: Any = None  # the result of ``extra``, once a pass has run
        self.client = client if len(matrix.loaders) > 1 else None  # one block is one task: do it here
        self._memory, self.must_stop, self._extra = memory, must_stop, extra
        self._folders = folders or Folders()
        self.shelf = Shelf(self._folders)
        self._needs: Needs | None = None
        self._team: Team | None = None
        self._runner: ThreadRunner | ClusterRunner | None = None
        self._gathered = GatheredRows(matrix, self._run_gathered)
        self._resident: ResidentRows | None = None

    @property
    def rows(self) -> Rows:
        return self._resident or self._gathered

    def check_stop(self) -> None:
        if self.must_stop():
            raise Stopped("The fit was stopped.")

    def plan_for(self, view: View, needs: Needs) -> None:
        """Plan the memory for the passes to come. A refusal leaves the engine as it was.

        If only the needs change, the blocks stay in memory as far as they still fit, and the new ``rows``
        take the handles of the old. Rows that are on their workers stay there, but for Algorithm 1.
        """
        same = self._runner is not None and view == self.view and not (needs.exact and self._resident)
        if same and needs == self._needs:
            return
        runner, plan = (self._plan_here if self.client is None else self._plan_on_cluster)(view, needs, same)
        if runner is not self._runner:
            self._close_runner()
        if str(plan) != str(self.plan):
            log.info("Memory plan: %s.", plan)
        self._runner, self.view, self.plan, self._needs = runner, view, plan, needs
        self._gathered.dtype = view.dtype
        if plan.why_gathered is None and self._resident is None and not isinstance(runner, ThreadRunner):
            from .resident.rows import ResidentRows

            self._resident = ResidentRows(runner, self._counted)

    def _plan_here(self, view: View, needs: Needs, same: bool) -> tuple[ThreadRunner, Plan]:
        plan = plan_for_process(self.matrix, needs, self._memory)
        earlier = self._runner if same and isinstance(self._runner, ThreadRunner) else None
        return ThreadRunner(self.matrix, view, plan, earlier), plan

    def _plan_on_cluster(self, view: View, needs: Needs, same: bool) -> tuple[ClusterRunner, Plan]:
        from .cluster.runner import ClusterRunner
        from .cluster.team import Team

        assert self.client is not None
        team = self._team = self._team or Team(self.client, self.matrix, self._folders)
        why = None
        if not (same and self._resident):
            with stop_when(self.must_stop):
                why = reason_to_gather(self.matrix, needs) or team.find_folder()
        runner = self._runner
        if not (same and isinstance(runner, ClusterRunner)):
            runner = ClusterRunner(self.matrix, view, team, self.must_stop)
        return runner, runner.adopt(
            partial(plan_for_workers, self.matrix, needs, self._memory, why_gathered=why)
        )

    def drop_caches(self) -> None:
        """Free the memory of the resident blocks, until the next pass reads them again. Handles stay good."""
        if self._resident is not None:
            self._resident.snapshot()
        if self._runner is not None:
            self._runner.close()
        if isinstance(self._runner, ThreadRunner) and self.plan is not None:
            self._runner = ThreadRunner(self.matrix, self.view, self.plan)

    def run(self, work: Pass) -> PassResult:
        return self._counted(self._resident.run, work) if self._resident else self._run_gathered(work)

    def _run_gathered(self, work: Pass) -> PassResult:
        assert self._runner is not None, "plan_for comes first"
        return self._counted(self._runner.run, work)

    def _counted(self, run: Callable[[Pass], PassResult], work: Pass) -> PassResult:
        assert self._runner is not None, "the engine is closed"
        self.check_stop()
        with activity(f"pass {self.passes + 1}, {work.name}", self._runner.progress):
            try:
                result = run(work if self._extra is None else self._extra.on(work))
            except DamagedError:
                if not is_temporary(self.matrix.location or ""):
                    raise
                raise StorageError(errno.EIO, _INPUT_LOST.format(self.matrix.location)) from None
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
        self.shelf.close()
        if self._team is not None:
            self._team.close()
        self._team = None

    def _close_runner(self) -> None:
        for each in self._resident, self._runner:
            if each is not None:
                each.close()
        self._resident = self._runner = None


def _nothing(block: Any) -> tuple[()]:
    return ()
