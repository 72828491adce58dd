"""The workers of one fit, through all its plans: which it can use, their speeds, and how many it needs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Protocol

from distributed import Client

from ..._folders.arrays import METADATA
from ..._folders.visible import problems_with
from ..._runtime.roster import Roster, Shortfall
from ..._runtime.waiting import TooFewWorkers, wait_for_workers, worker_timeout
from ..._runtime.workers import Workers
from ..._store.contents import BlockLoader
from ..._store.matrix import Matrix
from ..plan import Plan, TooLittleMemory
from ..snapshots import Folders, SharedFolder
from .speeds import Speeds

log = logging.getLogger("r2rils_dist.engine")

_STRAGGLER_SECONDS = 20.0  # the workers of a new cluster do not all join at once
_LINGER_SECONDS = 1.0  # for which the workers are held after the fit


class Planner(Protocol):
    """``plan_for_workers``, for one matrix and its needs."""

    def __call__(self, workers: Workers, *, dealt: dict[str, tuple[int, ...]] | None = None) -> Plan: ...


def shortfall_of(planner: Callable[[Workers], Plan]) -> Shortfall:
    def shortfall(workers: Workers) -> str | None:
        try:
            planner(workers)
        except TooLittleMemory as error:
            return str(error)
        return None

    return shortfall


class Team(Roster):
    """A roster that takes on only workers that see the fit's folders, and knows their speeds."""

    def __init__(self, client: Client, matrix: Matrix, folders: Folders) -> None:
        super().__init__(client, tasks=len(matrix.loaders))
        self.speeds, self.folder = Speeds(matrix), SharedFolder(client, matrix, folders)
        self._matrix, self._see_store = matrix, set[str]()
        self._slow_to_answer: set[str] = set()
        self._why_gathered: str | None = None

    def find_folder(self) -> str | None:
        """For snapshots of the rows. Returns why there is none, if so."""
        if not self.folder.found and self._why_gathered is None:
            wait_for_workers(self.client, roster=self)
            self._why_gathered = self.folder.find()
            if self._why_gathered:
                message = "The client gathers the rows, which is slower and takes more of its memory: %s."
                log.warning(message, self._why_gathered)
            else:
                log.info("Snapshots of the rows go to %s.", self.folder.current.place)
        return self._why_gathered

    def choose(self, shortfall: Shortfall = lambda workers: None, in_use: Collection[str] = ()) -> Workers:
        workers = super().choose(shortfall, in_use)
        unchecked = self._check_folders(workers)
        return {
            address: worker._replace(speed=self.speeds.of(address))
            for address, worker in workers.items()
            if address in in_use or address not in unchecked
        }

    def plan(self, planner: Planner) -> Plan:
        """For the workers at hand. A fit that more of them could hold is refused only after a wait.

        That is short, unless the cluster adapts or other fits are in the way.
        """
        workers, shortfall, fewest = (
            wait_for_workers(self.client, roster=self),
            shortfall_of(planner),
            self.fewest,
        )
        if shortfall(workers):
            workers = self.choose(shortfall)
        if self.ask_for_enough(planner, workers) and shortfall(workers):
            long = self.adaptive or any(worker.other_fits for worker in workers.values())
            patience = worker_timeout() if long else min(_STRAGGLER_SECONDS, worker_timeout())
            with suppress(TooFewWorkers):
                workers = wait_for_workers(self.client, shortfall, patience, self)
        try:
            return planner(workers)
        except TooLittleMemory:
            self.fewest = fewest
            raise

    def ask_for_enough(self, planner: Planner, workers: Workers) -> bool:
        """For as many like the largest of these as keep the rows in memory. False if no number would do."""
        largest = max(workers.values(), key=lambda worker: worker.memory or float("inf"))._replace(
            other_fits=()
        )
        enough, count = None, len(workers)
        while True:
            with suppress(TooLittleMemory):
                plan = planner({str(k): largest for k in range(count)})
                enough = enough or count
                if plan.allowance.rows == 1:
                    enough = count
                    break
            if count >= self.tasks:
                break
            count = min(count + max(1, count // 2), self.tasks)
        self.fewest = enough if enough and enough > len(workers) else self.fewest
        return enough is not None

    def close(self, linger: float = _LINGER_SECONDS) -> None:
        super().close(linger)

    def _check_folders(self, workers: Workers) -> set[str]:
        """Returns those that do not see the store or the snapshots, or have not answered."""
        loader, new = self._matrix.loaders[0], workers.keys() - self._see_store
        if new and isinstance(loader, BlockLoader):
            mark = loader.indptr.root / loader.indptr.generation / METADATA
            answers = problems_with(mark, self.client, new)
            if any(answers.values()) and mark.read(0, 1) is None:  # it has gone for all, as a pass will say
                answers = dict.fromkeys(answers)
            self._see_store |= self._sort_out(new, answers, f"the store {self._matrix.location}")
        else:
            self._see_store |= new
        fit = workers.keys() & self._see_store
        if new := self.folder.unchecked(fit):
            answers = self.folder.check(new, fit)
            fit -= new - self._sort_out(
                new, answers, f"the folder for snapshots, {self.folder.current.place}"
            )
        return workers.keys() - fit

    def _sort_out(self, asked: set[str], answers: dict[str, str | None], folder: str) -> set[str]:
        for address in asked:
            if address not in answers:
                if address in self._slow_to_answer:  # the first time, it may have been loading the package
                    self.leave_out(address, f"has not said whether it can use {folder}")
                self._slow_to_answer.add(address)
            elif problem := answers[address]:
                self.leave_out(address, f"cannot use {folder} ({problem.rstrip('.')})", for_good=True)
        return {address for address, problem in answers.items() if not problem}
