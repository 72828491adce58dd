"""The blocks as they lie on one set of workers, and what has been sent to those."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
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
# To free a key costs the scheduler a message to each worker, as much as to start a task. So on many workers
# small keys are freed together: after at most so many passes, or once they take so many bytes of each.
_SPENT_PASSES, _SPENT_BYTES = 4, 2**22


class Placement:
    """``timings`` gathers each worker's seconds for each pass but the first, which reads the blocks."""

    def __init__(self, roster: Roster, matrix: Matrix, view: View, plan: Plan) -> None:
        self._client, self._named = roster.client, roster.task_name
        self._rows, self._dtype = matrix.shape[0], view.dtype
        self.plan, self.plan_number, self.homes = plan, 0, list(plan.workers)
        self.shares = [
            Share(matrix, view, home, own.branches, own.allowance.threads)
            for home, own in plan.workers.items()
        ]
        self.timings: list[dict[str, float]] = []
        # Elsewhere the client may be unable to reach the workers, so its own setting decides.
        self._direct = True if on_this_machine(self._client, self.homes) else None
        self._kept: dict[str, tuple[Each, int]] = {}  # with its bytes on one worker
        self._passes = self._spent_bytes = 0
        self._lasting: weakref.WeakSet[Operand] = weakref.WeakSet()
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
        self._lasting.update(operand for operand in operands if operand.lasting)
        wanted = {operand.token: partial(self._pieces, operand) for operand in operands}
        large = sizeof(work.args) * len(self.homes) > _IN_GRAPH_BYTES
        boxes = [self.for_all(by_rows), *self.keep(wanted).values()]
        with self.once([work]) if large else nullcontext(self.for_all(work)) as step:
            sums, parts = self.compute(work.name, run_pass, [step, *boxes], with_rows=work.out_width > 0)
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
        except BaseException:
            self._release("pass")
            raise
        self._passes += 1
        self._spend(
            "pass", sizeof(parts[0]), self._passes % min(_SPENT_PASSES, len(self.homes) // 3 or 1) == 0
        )
        if sweeps and self._warm:
            self.timings.append(dict(note for part in parts for note in part.notes if type(note) is Timing))
        self._warm |= sweeps
        return total_of(parts), parts

    def for_all(self, value: Any) -> Each:
        """A small value, which travels inside the graph."""
        return Each([Box(value)] * len(self.homes))

    @contextmanager
    def once(self, items: Sequence[Any]) -> Iterator[Each]:
        """Items, as for ``_send``, that serve one pass."""
        try:
            yield self._send("once", items)
        finally:
            self._release("once")

    def keep(self, wanted: Mapping[str, Callable[[], Sequence[Any]]]) -> dict[str, Each]:
        """Items that may serve several passes, by name. Only those that the workers lack are made and sent.

        Others go before any comes, so that the workers never hold the old and the new. Lasting ones stay.
        """
        if missing := [name for name in wanted if name not in self._kept]:
            for name in self._kept.keys() - wanted.keys() - {operand.token for operand in self._lasting}:
                self._spend(name, self._kept.pop(name)[1])
            for name in missing:
                items = wanted[name]()
                self._kept[name] = self._send(name, items), sizeof(items[0])
        return {name: self._kept[name][0] for name in wanted}

    def abandon(self) -> None:
        """May come from another thread than a pass, at any point of it."""
        self._abandoned = True
        self._release(*self._futures)

    def _pieces(self, operand: Operand) -> list[Any]:
        if isinstance(operand, RowOperand):
            return [[operand.for_rows(shard.rows) for shard in share.shards] for share in self.shares]
        return [operand.value]

    def _send(self, label: str, items: Sequence[Any]) -> Each:
        """An item for each worker; or one for all, which they then fetch from one another."""
        futures = self._scatter(label, self._named("operand"), list(map(Box, items)))
        return Each(futures * (len(self.homes) // len(items)))

    def _spend(self, label: str, size: int, due: bool = False) -> None:
        """Release these keys, which take ``size`` bytes of a worker, now or with the next few."""
        self._hold("spent", self._futures.pop(label, []))
        self._spent_bytes += size
        if due or self._spent_bytes > _SPENT_BYTES:
            self._release("spent")
            self._spent_bytes = 0

    def _release(self, *labels: str) -> None:
        for label in labels:
            for future in self._futures.pop(label, ()):
                future.release()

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
