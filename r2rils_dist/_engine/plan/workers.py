"""The plan for a cluster: blocks are dealt by threads, speed and memory, and each keeps what it can."""

from __future__ import annotations

import heapq
import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np

from ..._errors import InputError
from ..._runtime.machine import LIBRARIES, MIB, WORKER_MOST, memory_budget
from ..._runtime.settings import setting
from ..._runtime.workers import Usage, Worker
from ..._store.matrix import Matrix
from ..sizes import LOG_BYTES, Needs, sizes_of
from ..tree import blocks_of, deal_subtrees, split_for_threads
from .process import Allowance, Plan, WorkerPlan, refusal, size_text, spend

WORKER_COMFORTABLE = 0.68  # of a worker's limit; Dask starts to spill at 70 %
LARGE_SUM = 16 * MIB  # workers add such sums two at a time, and the client takes only their total
FAN_IN = 8  # other sums are added so many at a time
_SMALL_ROWS = 16 * MIB  # a row factor below this costs less to carry than to keep on the workers
# A worker may get this much over its share, if that spares it a further subtree and so a further sum.
_SLACK, _SLACK_FOR_LARGE_SUMS = 1.05, 1.2
# Roughly what a pass costs more with streamed entries, with streamed rows, and on a worker that may pause.
_STREAMED_ENTRIES, _STREAMED_ROWS, _CRAMPED = 0.25, 2.0, 3.0


def reason_to_gather(matrix: Matrix, needs: Needs) -> str | None:
    """On a cluster, whatever folders its workers see."""
    choice = setting("r2rils.rows", "auto")
    if choice not in ("auto", "workers", "gathered"):
        raise InputError(f'Dask\'s setting r2rils.rows is {choice!r}. Give "auto", "workers" or "gathered".')
    if needs.exact:
        return "a fit without a ridge needs them in one place"
    if choice == "gathered":
        return "Dask's setting r2rils.rows says so"
    return "they are few" if choice == "auto" and matrix.shape[0] * needs.line < _SMALL_ROWS else None


def parts_to_fetch(sum_bytes: float) -> int:
    """How many tasks' sums the client takes at once. Small ones cost less to fetch than to add elsewhere."""
    return 1 if sum_bytes > LARGE_SUM else int(np.clip(LARGE_SUM // max(sum_bytes, 1), FAN_IN, 4 * FAN_IN))


def plan_for_workers(
    matrix: Matrix,
    needs: Needs,
    memory: int | str | None,
    workers: Mapping[str, Worker],
    why_gathered: str | None = "they are few",
    dealt: Mapping[str, Sequence[int]] | None = None,
) -> Plan:
    """With the subtrees as they are ``dealt`` to these workers, or else dealt for the shortest pass."""
    costs = _Costs(matrix, needs, memory, why_gathered)
    plans = costs.best_deal(workers) if dealt is None else costs.plans_for(workers, dealt)
    client = costs.on_client(max((len(plan.branches) for plan in plans.values()), default=1), len(plans))
    if not plans or not all(costs.holds(workers[address], plan) for address, plan in plans.items()):
        raise costs.refusal(workers)
    fullest = max(
        plans.values(), key=lambda plan: (LIBRARIES + plan.usage.needed + plan.usage.kept) / plan.budget
    )
    needed, allowances = LIBRARIES + fullest.usage.needed, [plan.allowance for plan in plans.values()]
    return Plan(
        sum(allowance.threads for allowance in allowances),
        fullest.budget,
        needed,
        needed + fullest.usage.kept,
        client,
        Allowance._make(map(min, zip(*allowances, strict=True))),
        costs.sizes.roots > 0,
        why_gathered,
        plans,
        {a: why for a, worker in workers.items() if a not in plans and (why := costs.why_unfit(worker))},
        costs.sizes.block_sum,
    )


class _Costs:
    """What a number of blocks costs a worker, in bytes and in time."""

    def __init__(self, matrix: Matrix, needs: Needs, memory: int | str | None, why_gathered: str | None):
        self.sizes, self.blocks, self.why_gathered = (
            sizes_of(matrix, needs),
            len(matrix.loaders),
            why_gathered,
        )
        self.own, self.asked = memory_budget(None), math.inf if memory is None else memory_budget(memory)
        # The workers' rows, and those of the largest block, which are in memory while it is worked on.
        self.rows = self.sizes.rows if why_gathered is None else 0
        self.block_rows = int(np.diff(matrix.row_starts).max()) / matrix.shape[0] * self.rows

    def on_client(self, branches: int, workers: int) -> int:
        sizes, why = self.sizes, self.why_gathered
        log = LOG_BYTES * (sizes.columns / 2 <= LOG_BYTES)
        size = LIBRARIES + sizes.client + sizes.held + (sizes.rows if why else max(log, self.block_rows / 3))
        if sizes.block_sum <= LARGE_SUM:  # partial sums, as they arrive
            size += min(workers, parts_to_fetch(sizes.block_sum)) * branches * sizes.block_sum
        if size > self.own:
            cure = "Run the client on a larger machine, or lower the rank."
            cure += f" It holds the rows, since {why}." if why and size - sizes.rows < self.own else ""
            raise refusal("on the client", size, self.own, cure)
        return int(size)

    def budget(self, worker: Worker) -> int:
        return int(min(self.asked, worker.memory or (self.own if self.asked == math.inf else math.inf)))

    def most(self, worker: Worker) -> float:
        """What the fit may need there. Fits that came earlier have the first claim."""
        taken = sum(fit.needed for fit in worker.other_fits if fit.earlier)
        return min(WORKER_MOST * self.budget(worker), WORKER_MOST * (worker.memory or math.inf) - taken)

    def spare(self, worker: Worker, needed: float) -> float:
        """What it may keep there: an equal part of the room, or more if the other fits want less."""
        others = worker.other_fits
        room = WORKER_COMFORTABLE * (worker.memory or math.inf) - needed - sum(fit.needed for fit in others)
        fair = max(room / (len(others) + 1), room - sum(fit.wanted for fit in others))
        free = room - sum(fit.kept for fit in others)
        return min(WORKER_COMFORTABLE * self.budget(worker) - needed, fair, free)

    def needed(self, blocks: int, threads: int = 1, waiting_sums: int = 0) -> float:
        sizes = self.sizes
        tasks = threads * (sizes.task(math.ceil(blocks / threads)) + self.block_rows)
        share = blocks / self.blocks * (sizes.held + (0 if self.rows else sizes.sent_rows))
        return LIBRARIES + sizes.columns + tasks + waiting_sums * sizes.block_sum + share

    def holds(self, worker: Worker, plan: WorkerPlan) -> bool:
        return LIBRARIES + plan.usage.needed <= self.most(worker)

    def plan(self, worker: Worker, branches: Sequence[int]) -> WorkerPlan:
        """With as many threads as the memory allows."""
        blocks = sum(len(blocks_of(branch, self.blocks)) for branch in branches)
        for threads in range(min(worker.threads, blocks), 0, -1):
            shards = len(split_for_threads(branches, self.blocks, threads))
            waiting = min(max(shards - threads, 0), threads + len(branches))
            if (needed := self.needed(blocks, threads, waiting)) <= self.most(worker):
                break
        share, sizes, budget = blocks / self.blocks, self.sizes, self.budget(worker)
        spare = max(self.spare(worker, needed), 0) / share
        rows = min(spare, self.rows)  # they come first, since streamed rows are written as well as read
        entries, roots = spend(spare - rows, sizes)
        resident_rows, comfortable = rows / self.rows if self.rows else 1.0, WORKER_COMFORTABLE * budget
        wanted, kept = (
            self.rows + sizes.entries + sizes.roots,
            rows + entries * sizes.entries + roots * sizes.roots,
        )
        slower = 1 + _STREAMED_ENTRIES * (1 - entries) + _STREAMED_ROWS * (1 - resident_rows)
        slower += _CRAMPED * (needed > comfortable)
        return WorkerPlan(
            tuple(branches),
            Allowance(threads, comfortable, entries, roots, resident_rows),
            budget,
            Usage(int(needed - LIBRARIES), int(share * wanted), int(share * kept)),
            (math.ceil(blocks / threads) + blocks / threads) / 2 * slower / worker.speed,
        )

    def plans_for(
        self, workers: Mapping[str, Worker], dealt: Mapping[str, Sequence[int]]
    ) -> dict[str, WorkerPlan]:
        return {
            address: self.plan(workers[address], branches) for address, branches in dealt.items() if branches
        }

    def best_deal(self, workers: Mapping[str, Worker]) -> dict[str, WorkerPlan]:
        """By speed alone; or so that each worker has room to spare, or keeps its rows, or its entries too."""
        deals: dict[tuple[int, ...], dict[str, WorkerPlan]] = {}
        most = self._most_blocks(workers, lambda worker, blocks: self.needed(blocks) <= self.most(worker))
        choices = [most]
        for size in 0, self.rows, self.rows + self.sizes.entries:

            def keeps(worker: Worker, blocks: int, size: float = size) -> bool:
                needed = self.needed(blocks, min(worker.threads, blocks))
                return self.spare(worker, needed) >= size * blocks / self.blocks

            if total := sum(limits := self._most_blocks(workers, keeps)):
                scale = max(self.blocks / total, 1)
                choices.append([min(math.ceil(scale * a), b) for a, b in zip(limits, most, strict=True)])
        for limits in choices:
            if tuple(limits) not in deals:
                deals[tuple(limits)] = self._deal(workers, list(limits))
        return min(
            filter(None, deals.values()),
            key=lambda deal: max(plan.time for plan in deal.values()),
            default={},
        )

    def _most_blocks(self, workers: Mapping[str, Worker], fits: Callable[[Worker, int], bool]) -> list[int]:
        @cache
        def most(worker: Worker) -> int:
            return bisect_left(range(1, self.blocks + 1), True, key=lambda blocks: not fits(worker, blocks))

        return list(map(most, workers.values()))

    def _deal(self, workers: Mapping[str, Worker], limits: list[int]) -> dict[str, WorkerPlan]:
        """Nothing if the workers cannot hold the blocks within these limits."""
        slack = _SLACK_FOR_LARGE_SUMS if self.sizes.block_sum > LARGE_SUM else _SLACK
        rates = [worker.threads * worker.speed for worker in workers.values()]
        while sum(limits) >= self.blocks:
            counts = _shares(self.blocks, rates, limits)
            most = [min(int(slack * count), limit) for count, limit in zip(counts, limits, strict=True)]
            plans = self.plans_for(workers, dict(zip(workers, deal_subtrees(most, self.blocks), strict=True)))
            short = {address for address, plan in plans.items() if not self.holds(workers[address], plan)}
            if not short:
                return plans
            for k, address in enumerate(workers):  # it has no room for the sums of all its subtrees
                limits[k] = most[k] * 7 // 8 if address in short else limits[k]
        return {}

    def why_unfit(self, worker: Worker) -> str | None:
        if self.needed(1) > self.most(worker) and any(fit.earlier for fit in worker.other_fits):
            return "has no memory to spare beside the fits that came first"
        if self.spare(worker._replace(other_fits=()), self.needed(1) + self.rows / self.blocks) < 0:
            least = size_text((self.needed(1) + self.rows / self.blocks) / WORKER_COMFORTABLE)
            return f"has {size_text(self.budget(worker))} of memory, and this fit wants {least} for one block"
        return None

    def refusal(self, workers: Mapping[str, Worker]) -> InputError:
        largest, blocks = max(workers.values(), key=self.most), math.ceil(self.blocks / len(workers))
        while (needed := self.needed(blocks)) <= self.most(largest) and blocks < self.blocks:
            blocks = min(2 * blocks, self.blocks)  # it would have to stand in for smaller ones
        needed += self.sizes.block_sum * (needed <= self.most(largest))
        cure = "Give the workers more memory (--memory, memory=), add workers, or lower the rank."
        if taken := sum(fit.needed for fit in largest.other_fits if fit.earlier):
            cure = f"Other fits take {size_text(taken / WORKER_MOST)} of that. {cure}"
        return refusal("on each worker", needed / WORKER_MOST, self.budget(largest), cure)


def _shares(blocks: int, rates: Sequence[float], limits: Sequence[int]) -> list[int]:
    """Each block in turn goes to the worker that would then finish first."""
    counts, finish = [0] * len(rates), [(1 / rate, k) for k, rate in enumerate(rates) if limits[k]]
    heapq.heapify(finish)
    for _ in range(blocks):
        _, k = heapq.heappop(finish)
        counts[k] += 1
        if counts[k] < limits[k]:
            heapq.heappush(finish, ((counts[k] + 1) / rates[k], k))
    return counts
