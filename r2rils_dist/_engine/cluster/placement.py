"""The blocks as they lie on one set of workers, and what has been sent to those."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import cached_property, partial
from typing import Any

import dask.array as da
from dask.sizeof import sizeof
from distributed import Future

from ..._kernels import layout
from ..._runtime.probe import on_this_machine
from ..._runtime.roster import Roster
from ..._runtime.scheduler import in_background
from ..._store.matrix import Matrix
from ..graph import Box, Each, Part, PassGraph, object_array, total_of
from ..plan import Plan
from ..plan.workers import FAN_IN, LARGE_SUM, parts_to_fetch
from ..tree import Sums
from ..view import View
from ..work import Operand, Pass, PassResult, RowOperand
from .share import Share, Timing, on_share, run_pass

_IN_GRAPH_BYTES = 1_000_000  # more than this, over all tasks, is sent as data and not through the scheduler


class Placement:
    """``timings`` gathers each worker's seconds for each pass but the first, which reads the blocks."""

    def __init__(self, roster: Roster, matrix: Matrix, view: View, plan: Plan) -> None:
        self._client, self._named, self._rows, self._dtype = (
            roster.client,
            roster.task_name,
            matrix.shape[0],
            view.dtype,
        )
        self.plan, self.plan_number, self.homes = plan, 0, list(plan.workers)
        self.shares = [
            Share(matrix, view, home, own.branches, own.allowance.threads)
            for home, own in plan.workers.items()
        ]
        self.timings: list[dict[str, float]] = []
        # Elsewhere the client may be unable to reach the workers, so its own setting decides.
        self._direct = True if on_this_machine(self._client, self.homes) else None
        self._operands: dict[str, tuple[weakref.ref[Operand], Each]] = {}
        # Released by hand: the traceback of an interrupted pass would keep them, and the workers' memory.
        self._futures: dict[str, list[Future]] = {}
        self._abandoned = self._warm = False

    def follow(self, plan: Plan) -> None:
        """A plan that deals the blocks in the same way. The workers learn of it with their next task."""
        self.plan, self.plan_number = plan, self.plan_number + 1

    @cached_property
    def share_array(self) -> da.Array:
        name = self._named("blocks")
        return object_array(name, self._scatter("blocks", name, self.shares))

    def run(self, work: Pass) -> PassResult:
        """With the rows gathered."""
        work, operands = work.parted()
        by_rows = [isinstance(operand, RowOperand) for operand in operands]
        if unsent := [operand for operand in operands if operand.token not in self._operands]:
            self._drop_operands(keep=operands)  # first, so that the workers never hold the old and the new
        for operand in unsent:
            items = [operand.value]
            if isinstance(operand, RowOperand):
                items = [[operand.for_rows(shard.rows) for shard in share.shards] for share in self.shares]
            self._operands[operand.token] = weakref.ref(operand), self.send(operand.token, items)
        try:
            large = sizeof(work.args) * len(self.homes) > _IN_GRAPH_BYTES
            boxes = [self.send("step", [work]) if large else self._for_all(work), self._for_all(by_rows)]
            boxes += [self._operands[operand.token][1] for operand in operands]
            sums, parts = self.compute(work.name, run_pass, boxes, with_rows=work.out_width > 0)
        finally:
            self.release("step")
        out = layout.empty((self._rows, work.out_width), self._dtype)
        for first, piece in (each for part in parts for each in part.rows):
            out[first : first + len(piece)] = piece
        return PassResult(sums, out)

    def compute(
        self,
        label: str,
        task: Callable[..., Part],
        boxes: Sequence[Each],
        *,
        with_rows: bool = False,
        sweeps: bool = True,
    ) -> tuple[Sums, list[Part]]:
        """``task(share, *its boxes' values)`` on each worker. Sums can be large only if it ``sweeps``."""
        plans = Each([Box((self.plan_number, self.plan.workers[home].allowance)) for home in self.homes])
        task = partial(on_share, task)
        graph = PassGraph(label, task, self.share_array, [plans, *boxes], self.homes, self._named)
        size = self.plan.sum_bytes if sweeps else 0
        graph.add_up(2 if size > LARGE_SUM else FAN_IN, parts_to_fetch(size), with_rows)
        try:
            running = self._hold("pass", self._client.get(graph.graph, graph.keys, sync=False))
            parts = self._client.gather(running, direct=self._direct)
        finally:
            self.release("pass")
        if sweeps and self._warm:
            self.timings.append(dict(note for part in parts for note in part.notes if type(note) is Timing))
        self._warm |= sweeps
        return total_of(parts), parts

    def send(self, label: str, items: Sequence[Any]) -> Each:
        """An item for each worker; or one for all, which they then fetch from one another.

        This is the one way for an array to reach the workers. It stays until its label is released.
        """
        futures = self._scatter(label, self._named("operand"), list(map(Box, items)))
        return Each(futures * (len(self.homes) // len(items)))

    def release(self, *labels: str) -> None:
        for label in labels:
            for future in self._futures.pop(label, ()):
                future.release()

    def abandon(self) -> None:
        """May come from another thread than a pass, at any point of it."""
        self._abandoned = True
        self.release(*self._futures)

    def _for_all(self, value: Any) -> Each:
        return Each([Box(value)] * len(self.homes))

    def _drop_operands(self, keep: list[Operand]) -> None:
        for token, (reference, _) in list(self._operands.items()):
            operand = reference()
            if operand is None or not (operand.lasting or operand in keep):
                del self._operands[token]
                self.release(token)

    def _scatter(self, label: str, name: str, items: Sequence[Any]) -> list[Future]:
        """Item i goes to worker i, under the key ``(name, i)``."""

        def scatter(i: int) -> Future:
            while not self._abandoned:
                try:
                    sent = self._client.scatter(
                        {(name, i): items[i]}, workers=[self.homes[i]], direct=self._direct
                    )
                except TimeoutError as error:
                    if "No valid workers" not in str(error):  # which means that it is paused
                        raise
                else:
                    return self._hold(label, list(sent.values()))[0]
            raise CancelledError

        others = [in_background(partial(scatter, i)) for i in range(1, len(items))]
        return [scatter(0), *(sent.result() for sent in others)]

    def _hold(self, label: str, futures: list[Future]) -> list[Future]:
        self._futures.setdefault(label, []).extend(futures)
        if self._abandoned:
            for future in futures:
                future.release()
            raise CancelledError
        return futures
