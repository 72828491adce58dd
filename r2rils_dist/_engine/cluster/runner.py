"""Run passes on a Dask cluster whose workers may come and go.

Each worker's share of the blocks is pinned to it, so that they stay there and the memory plan holds. When a
worker is lost, the blocks are dealt anew and the pass runs again, which gives the same bits. With gathered
rows the client has a copy of all that it has sent; ``resident/`` builds on this for rows that it has not.
"""

from __future__ import annotations

import gc
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context
from functools import partial
from typing import TypeVar

from ..._errors import ClusterError, Stopped
from ..._runtime.control import stop_when
from ..._runtime.probe import warn_of_worker
from ..._runtime.retrying import despite_lost_workers
from ..._runtime.roster import worker_patience
from ..._runtime.waiting import WorkerLost, wait_for_workers, watched
from ..._runtime.workers import Workers
from ..._store.matrix import Matrix
from ..plan import Plan, TooLittleMemory
from ..snapshots import ScratchLost
from ..view import View
from ..work import Pass, PassResult
from .placement import Placement
from .team import Planner, Team, shortfall_of

log = logging.getLogger("r2rils_dist.engine")

T = TypeVar("T")

_LOOK_SECONDS = 0.05  # for each worker up to 40, at least, between two looks for workers that have joined
_WATCH_SECONDS = 1.0  # between two looks for lost ones during a pass; mostly Dask tells of those sooner
_STOP_PATIENCE = 3.0  # seconds for which a fit that must stop waits on a worker that is held up
# Moving the blocks costs a snapshot and a reading of the store. So it must shorten a pass to this share at
# once, or to the second if they have lain still for so many seconds.
_WORTH_MOVING, _WORTH_MOVING_LATER, _LATER_SECONDS = 0.9, 0.98, 60.0
_RESUME = "If the fit had a checkpoint it is intact: run the same command again to resume."


class ClusterRunner:
    """For one view of the entries."""

    def __init__(self, matrix: Matrix, view: View, team: Team, must_stop: Callable[[], bool]) -> None:
        self.matrix, self.view, self.team, self.must_stop = matrix, view, team, must_stop
        self._planner: Planner | None = None
        self._placement: Placement | None = None
        self._planned_for: Workers = {}
        self._homes: set[str] = set()
        self._looked = self._dealt = self._reconsidered = -math.inf
        self._last_pass = 0.0  # seconds

    def adopt(self, planner: Planner) -> Plan:
        """Follow other needs from now on, with the blocks where they are if possible. May be refused."""
        with self._waiting():
            plan = self.team.plan(planner)
        self._planner, self._planned_for, self._looked = planner, {}, -math.inf
        return plan

    def run(self, work: Pass) -> PassResult:
        return self.on_placement(lambda placement: placement.run(work))

    def progress(self) -> str:
        """Of the pass that is under way."""
        listed = self.team.listed
        working = sorted(home for home in self._homes if home in listed and not listed[home].idle)
        named = ", ".join(working[:3]) + (" and others" if len(working) > 3 else "")
        return f"waiting for {len(working)} of {len(self._homes)} workers: {named}" if working else ""

    def on_placement(
        self, call: Callable[[Placement], T], before_moving: Callable[[Placement], object] | None = None
    ) -> T:
        """``call(placement)`` in another thread, and again on a new placement whenever a worker is lost.

        ``before_moving`` gets a placement that is whole, but about to be given up for a better one.
        """
        with self._waiting():
            return despite_lost_workers(lambda: self._watched(self._place(before_moving), call), "One pass")

    def without_waiting(self, call: Callable[[Placement], T]) -> T:
        """The same, but only on workers that are free now, and whether or not the fit must stop."""
        held_up: set[str] = set()

        def attempt() -> T:
            self.team.look()
            if self._placement is None or not self._homes <= self.team.listed.keys():
                workers = {a: w for a, w in self.team.choose(self._shortfall).items() if a not in held_up}
                if lack := self._shortfall(workers) if workers else "The cluster has no free workers.":
                    raise ClusterError(lack)
                self._deal(workers)
            assert self._placement is not None
            return self._watched(self._placement, call, partial(self._is_lost_or_late, held_up))

        return Context().run(despite_lost_workers, attempt, "Saving the rows")

    def close(self) -> None:
        if self._placement is not None:
            self._placement.abandon()
            self._placement = None

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """Within this block, a wait ends when the fit must stop, and giving up says how to resume."""
        try:
            with stop_when(self.must_stop):
                yield
        except ClusterError as error:
            raise ClusterError(f"{error} {_RESUME}") from None

    def _shortfall(self, workers: Workers) -> str | None:
        assert self._planner is not None
        return shortfall_of(self._planner)(workers)

    # While a pass runs.

    def _watched(
        self, placement: Placement, call: Callable[[Placement], T], must_end: Callable[[], bool] | None = None
    ) -> T:
        """A stop leaves the placement as it is, for the sake of the rows that it may hold."""
        ended, began = threading.Event(), time.monotonic()
        next_look = began + _WATCH_SECONDS

        def run() -> T:
            try:
                return call(placement)
            finally:
                ended.set()

        def is_lost() -> bool:
            nonlocal next_look
            if time.monotonic() < next_look and not ended.is_set():
                return False
            next_look = time.monotonic() + _WATCH_SECONDS
            self.team.look(waiting=True)
            return (must_end or self._is_lost_or_stuck)()

        try:
            return watched(run, is_lost)
        except (Stopped, KeyboardInterrupt):
            raise
        except BaseException as error:
            self.close()
            self._blame(error)
            raise
        finally:
            while placement.timings:
                self._last_pass = max(placement.timings[0].values())
                self.team.speeds.add(placement.timings.pop(0), placement.plan)

    def _is_lost_or_stuck(self) -> bool:
        listed, patience = self.team.listed, max(worker_patience(), 2 * self._last_pass)
        if not self._homes <= listed.keys() or self.team.give_up_on(self._homes, self._shortfall, patience):
            return True
        # A worker that nobody can replace may be paused by what this fit keeps there, so let go of that.
        return any(listed[a].holdup == "paused" and listed[a].seconds > 3 * patience for a in self._homes)

    def _is_lost_or_late(self, held_up: set[str]) -> bool:
        listed = self.team.listed
        late = {a for a in self._homes if a not in listed or listed[a].seconds >= _STOP_PATIENCE}
        held_up |= late
        return bool(late)

    def _blame(self, error: BaseException) -> None:
        """Go on without a worker that has joined and fails. An error of the task's own will come again."""
        worker = getattr(error, "worker", None)
        if worker is None or isinstance(error, WorkerLost | ScratchLost):
            return
        others = {address: status.worker for address, status in self.team.listed.items() if address != worker}
        if others and not self._shortfall(others) and self.team.doubt(worker):
            self.team.leave_out(worker, f"failed after it joined ({error!r})", for_good=True)
            raise WorkerLost(f"a worker that had joined failed with {error!r}") from None

    # Between two passes.

    def _place(self, before_moving: Callable[[Placement], object] | None) -> Placement:
        due = self._looked + _LOOK_SECONDS * min(len(self._homes), 40)
        if self._placement is not None and time.monotonic() > due:
            self._claim(self._placement.plan)
            self.team.look()
            self._looked = time.monotonic()
            if not self._homes <= self.team.listed.keys():
                self.close()
            elif self._should_move(self._placement):
                if before_moving is not None:
                    self._watched(self._placement, before_moving)
                self.close()
        while self._placement is None:
            placement = self._deal(self._enough_workers())
            self.team.look()  # which claims the memory; another fit may have done so just before
            if self._homes <= self.team.listed.keys() and self._should_move(placement):
                self.close()
        return self._placement

    def _enough_workers(self) -> Workers:
        assert self._planner is not None
        self.team.look()
        if (workers := self.team.choose(self._shortfall)) and not self._shortfall(workers):
            return workers
        self.team.usage = {}  # other fits may have the memory while this one waits
        if workers:
            self.team.ask_for_enough(self._planner, workers)
        return wait_for_workers(self.team.client, self._shortfall, roster=self.team)

    def _should_move(self, placement: Placement) -> bool:
        """Otherwise the placement follows whatever has changed in the needs, or in the room for them."""
        workers, now = self.team.choose(self._shortfall, self._homes), time.monotonic()
        if workers == self._planned_for and now - self._reconsidered < _LATER_SECONDS:
            return False
        assert self._planner is not None
        replanned, self._planned_for, self._reconsidered = not self._planned_for, workers, now
        if not self._homes <= workers.keys():
            return True
        dealt = {address: own.branches for address, own in placement.plan.workers.items()}
        try:
            kept = self._planner(workers, dealt=dealt)
        except TooLittleMemory:
            return True
        with suppress(TooLittleMemory):
            best = self._planner(workers)
            self._name_unused(best)
            worth = _WORTH_MOVING if now - self._dealt < _LATER_SECONDS else _WORTH_MOVING_LATER
            if best.time < worth * kept.time:
                return True
        if replanned or kept.workers != placement.plan.workers:
            if not replanned and str(kept) != str(placement.plan):
                log.info("Memory plan, as other fits come and go: %s.", kept)
            placement.follow(kept)
            self._claim(kept)
            self.team.look()
        return False

    def _deal(self, workers: Workers) -> Placement:
        assert self._planner is not None
        self.close()
        plan = self._planner(workers)
        if self._homes:
            gc.collect()  # the traceback of the failed attempt would keep the solver's old arrays alive
            gone, new = len(self._homes - plan.workers.keys()), len(plan.workers.keys() - self._homes)
            log.info("%d workers left and %d joined; the blocks now lie on %d.", gone, new, len(plan.workers))
        self._name_unused(plan)
        self._homes, self._planned_for = set(plan.workers), workers
        self._looked = self._dealt = self._reconsidered = time.monotonic()
        self._placement = Placement(self.team, self.matrix, self.view, plan)
        self._claim(plan)
        self.team.take_on(plan.workers)
        self.team.speeds.restart()
        return self._placement

    def _claim(self, plan: Plan) -> None:
        self.team.usage = {address: own.usage for address, own in plan.workers.items()}

    def _name_unused(self, plan: Plan) -> None:
        for address, reason in plan.left_out.items():
            warn_of_worker(
                self.team.client, address, "unused", f"{reason}. The fit goes on without it", once=True
            )
