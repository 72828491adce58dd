"""``Rows`` that stay on their workers: the client sends coefficients and columns, and gets back sums.

A map is only noted, and runs with the next pass or sum. Every so often the workers write the arrays in use
to a shared folder. When a worker is lost, all begin again from that snapshot, and replay the messages since.
"""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..._errors import ClusterError
from ..._folders.arrays import Record
from ..._folders.place import Place
from ..._folders.tall import Tall
from ..._kernels import layout
from ..._runtime.activity import activity
from ..._runtime.machine import memory_in_reserve
from ..._runtime.waiting import WorkerLost
from ..cluster.placement import Placement
from ..cluster.runner import ClusterRunner
from ..plan import Plan
from ..snapshots import ClientMemory, Saved, Snapshots
from ..tree import Sums
from ..work import Operand, Pass, PassResult, RowOperand
from .lineage import Journal, Lineage, Node, Round
from .messages import frozen
from .rounds import Residence, Work
from .worker import Input, Reply, Step

log = logging.getLogger("r2rils_dist.engine")

_MOST_LOCAL_SECONDS = 600.0  # of all the workers' threads: what the client replays alone if they have gone


class Resident(Tall):
    """A handle. Reading it as a ``Tall`` has the workers save it first."""

    def __init__(self, rows: ResidentRows, node: Node, width: int, dtype: np.dtype) -> None:
        self.node, self.rows = node, rows
        self.starts, self.shape, self.dtype = rows.starts, (int(rows.starts[-1]), width), dtype
        self.__setstate__({})

    @property
    def loaders(self) -> Sequence[Callable[[], np.ndarray]]:  # type: ignore[override]
        return self.settled().loaders

    def array(self) -> Tall:
        return self

    def settled(self) -> Saved:
        return self.rows.save(self.node)

    def write_pieces(self, places: Sequence[Place], durable: bool) -> list[Record]:
        return self.settled().write_pieces(places, durable)


@dataclass
class _Goal:
    """The sums of a node if it ``reports``, or else its saved array. A ``snapshot`` saves all in use."""

    label: str
    node: Node | None = None
    reports: bool = False
    snapshot: bool = False
    sums: Sums | None = None  # once it is reached: a loss may be noticed just after, and cause another try


class ResidentRows:
    """For one view of the entries. ``counted(run, work)`` makes ``run(work)`` one of the engine's passes."""

    def __init__(self, cluster: ClusterRunner, counted: Callable[..., PassResult]) -> None:
        self.starts, self._dtype = cluster.matrix.row_starts, cluster.view.dtype
        self._cluster, self._folder, self._counted = cluster, cluster.team.folder, counted
        self._lineage, self._journal, self._numbers = Lineage(), Journal(), count()
        self._lock = threading.Lock()  # of these; the thread of an abandoned round may end at any time
        self._residence: Residence | None = None
        self._placed: WeakKeyDictionary[RowOperand, Resident] = WeakKeyDictionary()
        self._cut_short = self._closed = False

    @property
    def snapshots(self) -> Snapshots:
        """The folder in use. It is another one after the last has filled up or been emptied."""
        self._folder.look()
        return self._folder.current

    def sweep(self, work: Pass, lasting: bool = False) -> tuple[Sums, Resident]:
        return self._counted(self.run, work)

    def run(self, work: Pass) -> PassResult:
        kind = {"sweeps": True, "as_stored": work.as_stored, "all_columns": work.all_columns}
        node = self._node(work.function, work.args, work.out_width, self._dtype, **kind)
        too_much = work.out_width > 0 and not self._journal.has_room_for(node)
        if work.out_width and not too_much:
            self._journal.add(node)
        sums = self._reach(_Goal(work.name, node, True, too_much))
        if too_much and node.step:  # its snapshot has failed
            self._journal.add(node)
        return PassResult(sums, self._handle(node, work.out_width, self._dtype))

    def map(
        self, function: Callable[..., Any], width: int, *args: Any, lasting: bool = False, dtype: Any = None
    ) -> Resident:
        dtype = np.dtype(dtype or self._dtype)
        node = self._node(function, args, width, dtype)
        self._journal.add(node)
        return self._handle(node, width, dtype)

    def sum(self, function: Callable[..., Sums], *args: Any) -> Sums:
        label = getattr(function, "__name__", "sum").strip("_<>").replace("_", "-")
        with activity(f"a sum over the rows, {label}", self._cluster.progress):
            return self._reach(_Goal(f"row-{label}", self._node(function, args, None, self._dtype), True))

    def place(
        self, rows_at: Callable[[slice], np.ndarray], width: int, lasting: bool = False, dtype: Any = None
    ) -> Resident:
        dtype, bounds = np.dtype(dtype or self._dtype), pairwise(self.starts.tolist())
        pieces = [lambda rows=slice(*each): layout.padded(rows_at(rows), width, dtype) for each in bounds]
        saved = self._folder.write(Tall(self.starts, pieces, (width,), dtype))
        return self._handle(Node(next(self._numbers), None, saved=saved), width, dtype)

    def save(self, node: Node) -> Saved:
        """Once the fit has been cut short this waits for no worker, and may do their work here.

        After ``close`` it takes a replay, and so saves all arrays in use, for the calls that follow.
        """
        self._folder.look()
        while not node.is_safe:
            with activity("saving the rows", self._cluster.progress):
                if self._cut_short or self._closed or self._cluster.must_stop():
                    self._save_at_once(node)
                else:
                    self._reach(_Goal("snapshot", node))
        assert node.saved is not None
        return node.saved

    def snapshot(self) -> None:
        """Save all arrays in use."""
        self._reach(_Goal("snapshot", snapshot=True))

    def close(self) -> None:
        """Handles stay good: one that is read later is replayed."""
        self._closed, self._residence = True, None
        self._journal.forget_arrays()
        self._cluster.close()

    def _node(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        width: int | None,
        dtype: np.dtype,
        **kind: bool,
    ) -> Node:
        args = list(map(self._argument, args))
        parents = tuple(dict.fromkeys(arg.node for arg in args if isinstance(arg, Resident)))
        plain = [Input(arg.node.number) if isinstance(arg, Resident) else arg for arg in args]
        (message, arrays), number = frozen((function, plain)), next(self._numbers)
        step = Step(number, message, tuple(parent.number for parent in parents), width, dtype, **kind)
        return Node(number, step, parents, arrays)

    def _argument(self, arg: Any) -> Any:
        """Rows that were gathered under an earlier plan move to the workers when they are first used."""
        if not isinstance(arg, RowOperand):
            return arg.value if isinstance(arg, Operand) else arg
        if arg not in self._placed:
            self._placed[arg] = self.place(arg.value.__getitem__, arg.value.shape[1], dtype=arg.value.dtype)
        return self._placed[arg]

    def _handle(self, node: Node, width: int, dtype: np.dtype) -> Resident:
        handle = Resident(self, node, width, dtype)
        if width:
            self._lineage.add(node, handle)
        return handle

    def _reach(self, goal: _Goal) -> Sums:
        try:
            self._folder.look()
            return self._cluster.on_placement(partial(self._on, goal), self._snapshot_on)
        except BaseException:
            self._cut_short = True
            raise

    def _snapshot_on(self, placement: Placement) -> None:
        self._on(_Goal("snapshot", snapshot=True), placement)

    def _on(self, goal: _Goal, placement: Placement) -> Sums:
        with self._lock:
            residence = self._residence
            if residence is None or residence.placement is not placement:
                residence = self._residence = Residence(placement, self._cluster.matrix.shape[1])
        with residence.lock:
            failed = goal.sums is None and self._round(goal, residence)
            while failed:  # the workers keep what they could not write
                self._folder.replace_full(*failed)
                made = goal.node if goal.node and goal.node.number in residence.held else None
                failed = self._round(_Goal("snapshot", made, snapshot=True), residence)
        assert goal.sums is not None
        return goal.sums

    def _round(self, goal: _Goal, residence: Residence) -> tuple[Snapshots, str] | None:
        """Returns the folder and the error if the workers could not save there."""
        began, plan, folder = time.monotonic(), residence.placement.plan, self._folder.current
        with self._lock:
            round = self._next_round(goal, residence)
            snapshot, saving = self._to_save(goal, round, plan)
            work = Work.of(round, goal.reports, self._places(saving, folder, plan.allowance.rows < 1))
            size = self._size(saving) / plan.threads
        sums, replies = residence.run(goal.label, work) if round.make or saving else ((), [])
        with self._lock:
            if self._residence is not residence:
                raise WorkerLost("the blocks have been dealt anew")
            goal.sums = sums
            self._journal.work += (time.monotonic() - began) * plan.threads
            if failure := next(filter(None, (reply.failure for reply in replies)), None):
                for place in filter(None, work.request.save.values()) if plan.allowance.rows == 1 else ():
                    place.remove()
                return folder, failure
            self._settle(saving, work, folder, replies)
            if snapshot and saving:
                self._journal.saved(size, sum(reply.saving_seconds for reply in replies) / plan.threads)
        return None

    def _next_round(self, goal: _Goal, residence: Residence) -> Round:
        wanted = [] if goal.node is None else [goal.node]
        basis = [own.allowance.rows for own in residence.placement.plan.workers.values()]
        round = self._lineage.next_round(wanted, residence.held)
        if basis != residence.basis:  # the workers read saved arrays anew, as far as they now have room
            residence.held -= {node.number for node in round.keep if node.is_safe}
            residence.basis, round = basis, self._lineage.next_round(wanted, residence.held)
        return round

    def _to_save(self, goal: _Goal, round: Round, plan: Plan) -> tuple[bool, list[Node]]:
        """Whether the round makes a snapshot, and the arrays that it saves."""
        # Rows that the workers' memory cannot hold are read back from the folder, so all are saved.
        if goal.snapshot or plan.allowance.rows < 1 or any(node.saved for node in round.unsaved):
            return True, round.unsaved
        saving = round.enough_to_save
        snapshot = bool(saving) and self._journal.is_due(self._size(saving) / plan.threads)
        saving, node = saving if snapshot else [], goal.node
        if node is not None and not goal.reports and not node.is_safe and node not in saving:
            saving = [*saving, node]
        return snapshot, saving

    def _places(self, nodes: list[Node], folder: Snapshots, streamed: bool) -> dict[int, Place | None]:
        """The client can stand in for a folder if it has the room, and the workers read nothing back."""
        if isinstance(folder, ClientMemory) and not streamed and 2 * self._size(nodes) <= memory_in_reserve():
            return dict.fromkeys(node.number for node in nodes)
        return {node.number: folder.new_place() for node in nodes}

    def _size(self, nodes: list[Node]) -> int:
        steps = (node.step for node in nodes if node.step)
        return int(self.starts[-1]) * sum((step.width or 0) * step.dtype.itemsize for step in steps)

    def _settle(self, nodes: list[Node], work: Work, folder: Snapshots, replies: list[Reply]) -> None:
        found = {key: piece for reply in replies for key, piece in reply.saved.items()}
        for node in nodes:
            pieces = [found[node.number, k] for k in range(len(self.starts) - 1)]
            node.settle(Saved(folder, work.request.save[node.number], self.starts, pieces))

    def _save_at_once(self, node: Node) -> None:
        try:
            self._cluster.without_waiting(partial(self._on, _Goal("snapshot", node, snapshot=self._closed)))
        except ClusterError as error:
            self._save_here(node, error)
        finally:
            if self._closed:
                self.close()

    def _save_here(self, node: Node, why: ClusterError) -> None:
        if self._journal.work > _MOST_LOCAL_SECONDS:
            raise ClusterError(
                f"{why} The latest rows were on the workers, and this process would need about "
                f"{math.ceil(self._journal.work / 60)} minutes to make them again."
            ) from None
        log.warning("No worker is free, so this process makes their rows again from the last snapshot.")
        with self._lock:
            self._residence, folder = None, self._folder.current
            round = self._lineage.next_round([node], (), load_all=False)
            saving = round.unsaved
            work = Work.of(round, False, self._places(saving, folder, streamed=False))
            reply = work.here(self._cluster.matrix, self._cluster.view)
            if reply.failure:
                self._folder.replace_full(folder, reply.failure, with_workers=False)
            else:
                self._settle(saving, work, folder, [reply])
