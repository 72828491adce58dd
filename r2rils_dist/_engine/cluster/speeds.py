"""How fast each worker is, from the time that it takes for its share of each pass."""

from __future__ import annotations

import logging
import statistics
import time
from collections.abc import Mapping

import numpy as np

from ..._store.matrix import Matrix
from ..plan import Plan
from ..tree import blocks_of

log = logging.getLogger("r2rils_dist.cluster")

_ROW_COST = 20  # a row takes as long as so many entries
_PASSES, _SECONDS = 4, 1.5  # at least, in one measurement; a worker's speed changes if two in a row agree
_NOTICEABLE = 1.5  # a smaller factor is noise, or lies in the blocks
_REMEMBERED_SECONDS = 600  # then a worker that was too slow for even one block is tried again


class Speeds:
    """They decide only who gets which blocks, and so change no bit of a result."""

    def __init__(self, matrix: Matrix) -> None:
        self._costs = np.cumsum([0, *(matrix.block_entries + _ROW_COST * np.diff(matrix.row_starts))])
        self._speeds: dict[str, float] = {}
        self._measured: dict[str, float] = {}  # when, last
        self._seconds = _SECONDS
        self.restart()

    def restart(self) -> None:
        """After the blocks have been dealt anew."""
        self._passes: list[Mapping[str, float]] = []
        self._last: dict[str, float] = {}

    def of(self, worker: str) -> float:
        stale = time.monotonic() - self._measured.get(worker, 0) > _REMEMBERED_SECONDS
        return 1.0 if stale else self._speeds.get(worker, 1.0)

    def add(self, seconds: Mapping[str, float], plan: Plan) -> None:
        """What each worker took for one pass."""
        if self._passes and self._passes[-1].keys() != seconds.keys():
            self.restart()
        self._passes.append(seconds)
        if len(self._passes) < _PASSES:
            return
        # The longest pass may have compiled a kernel.
        taken = {worker: sum(sorted(each[worker] for each in self._passes)[:-1]) for worker in seconds}
        if max(taken.values()) < self._seconds and len(self._passes) < 200:
            return
        rates = {worker: self._work(plan, worker) / max(taken[worker], 1e-9) for worker in taken}
        typical = statistics.median_high(rates.values())
        now = {worker: rate / typical for worker, rate in rates.items()}
        now = (
            now if max(taken.values()) >= self._seconds / 3 else {}
        )  # or else the passes cost next to nothing
        changed = [
            self._settle(worker, now[worker], self._last[worker]) for worker in now.keys() & self._last
        ]
        self._passes, self._last = [], now
        self._seconds *= 2 if any(changed) else 1  # so that moving the blocks never takes most of the time

    def _work(self, plan: Plan, worker: str) -> float:
        """That of its busiest thread."""
        own, count = plan.workers[worker], len(self._costs) - 1
        ranges = [blocks_of(branch, count) for branch in own.branches]
        cost, blocks = sum(self._costs[r.stop] - self._costs[r.start] for r in ranges), sum(map(len, ranges))
        return float(cost / blocks * -(-blocks // own.allowance.threads))

    def _settle(self, worker: str, first: float, second: float) -> bool:
        known = self._speeds[worker] = self.of(worker)
        self._measured[worker] = time.monotonic()
        if known / _NOTICEABLE < max(first, second) and min(first, second) < known * _NOTICEABLE:
            return False
        speed = statistics.geometric_mean([first, second])
        speed = self._speeds[worker] = 1.0 if 1 / _NOTICEABLE < speed < _NOTICEABLE else speed
        if speed < min(known, 1):
            log.warning(
                "The worker %s lags, at %.0f %% of the others' speed, and gets fewer blocks.",
                worker,
                100 * speed,
            )
        elif speed != known:
            log.info("The worker %s now runs at %.0f %% of the others' speed.", worker, 100 * speed)
        return speed != known
