"""``Rows`` that stay on their workers: the client sends coefficients and columns, and gets back sums.

A map is only noted, and runs with the next pass or sum. Every so often the workers write the arrays in use
to a shared folder. When a worker is lost, all begin again from that snapshot, and replay the messages since.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import ClusterError
from .._folders.arrays import Record
from .._folders.place import Place
from .._folders.tall import Tall
from .._kernels import layout
from .cluster import ClusterRunner
from .journal import Journal
from .lineage import Agenda, Lineage, Node
from .messages import frozen
from .orders import Input, Notes, Step
from .placement import Placement
from .rounds import Errand, Residence
from .snapshots import Saved, Snapshots
from .tree import Sums
from .work import Operand, Pass, PassResult

if TYPE_CHECKING:
    from .engine import Engine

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
        return self.node.saved or self.rows.save(self.node)

    def write_pieces(self, places: Sequence[Place], durable: bool) -> list[Record]:
        return self.settled().write_pieces(places, durable)


class ResidentRows:
    """Both the engine's runner and its ``Rows``, for one view of the entries."""

    def __init__(self, engine: Engine, cluster: ClusterRunner, snapshots: Snapshots, dtype: np.dtype) -> None:
        self.starts, self._columns, self._dtype = engine.matrix.row_starts, engine.matrix.shape[1], dtype
        self._engine, self._cluster, self.snapshots = engine, cluster, snapshots
        self._lineage, self._numbers = Lineage(), count()
        self._residence: Residence | None = None
        self._journal = Journal()
        self._cut_short = self._closed = False

    def sweep(self, work: Pass, lasting: bool = False) -> tuple[Sums, Resident]:
        return self._engine.run(work)

    def run(self, work: Pass) -> PassResult:
        kind = {"sweeps": True, "as_stored": work.as_stored, "all_columns": work.all_columns}
        node = self._node(work.function, work.args, work.out_width, self._dtype, **kind)
        too_much = work.out_width > 0 and not self._journal.has_room_for(node)
        if work.out_width and not too_much:
            self._journal.add(node)
        return PassResult(
            self._round(work.name, node, snapshot=too_much), self._handle(node, work.out_width, self._dtype)
        )

    def map(
        self, function: Callable[..., Any], width: int, *args: Any, lasting: bool = False, dtype: Any = None
    ) -> Resident:
        dtype = np.dtype(dtype or self._dtype)
        node = self._node(function, args, width, dtype)
        self._journal.add(node)
        return self._handle(node, width, dtype)

    def sum(self, function: Callable[..., Sums], *args: Any) -> Sums:
        return self._round("rows", self._node(function, args, None, self._dtype))

    def place(
        self, rows_at: Callable[[slice], np.ndarray], width: int, lasting: bool = False, dtype: Any = None
    ) -> Resident:
        dtype, bounds = np.dtype(dtype or self._dtype), pairwise(self.starts.tolist())
        pieces = [lambda rows=slice(*each): layout.padded(rows_at(rows), width, dtype) for each in bounds]
        node = Node(
            next(self._numbers), None, saved=self.snapshots.write(Tall(self.starts, pieces, (width,), dtype))
        )
        return self._handle(node, width, dtype)

    def save(self, node: Node) -> Saved:
        """Once the fit has been cut short this waits for no worker, and may do their work here.

        After ``close`` it takes a replay, and so saves all arrays in use, for the calls that follow.
        """
        if self._cut_short or self._closed or self._engine.must_stop():
            try:
                self._cluster.without_waiting(partial(self._on, "snapshot", node, False, self._closed))
            except ClusterError as error:
                self._save_here(node, error)
            finally:
                if self._closed:
                    self.close()
        else:
            self._round("snapshot", node, reports=False)
        assert node.saved is not None
        return node.saved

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
        parents = tuple(dict.fromkeys(arg.node for arg in args if isinstance(arg, Resident)))
        plain = [
            Input(arg.node.number)
            if isinstance(arg, Resident)
            else arg.value
            if type(arg) is Operand
            else arg
            for arg in args
        ]
        (message, arrays), number = frozen((function, plain)), next(self._numbers)
        step = Step(number, message, tuple(parent.number for parent in parents), width, dtype, **kind)
        return Node(number, step, parents, arrays)

    def _handle(self, node: Node, width: int, dtype: np.dtype) -> Resident:
        handle = Resident(self, node, width, dtype)
        if width:
            self._lineage.add(node, handle)
        return handle

    def _round(self, name: str, node: Node, *, reports: bool = True, snapshot: bool = False) -> Sums:
        try:
            call = partial(self._on, name, node, reports, snapshot)
            return self._cluster.on_placement(call, partial(self._on, "snapshot", None, False, True))
        except BaseException:
            self._cut_short = True
            raise

    def _on(self, name: str, node: Node | None, reports: bool, snapshot: bool, placement: Placement) -> Sums:
        """A round that reports the node's sums, or else saves its array. A ``snapshot`` saves all in use."""
        residence = self._residence
        if residence is None or residence.placement is not placement:
            residence = self._residence = Residence(placement, self._columns)
        with residence.lock:
            began, plan = time.monotonic(), placement.plan
            round = self._lineage.next_round([] if node is None else [node], residence.held)
            threads, saving = min(plan.threads, len(self.starts) - 1), round.unsaved
            # Rows that the workers' memory cannot hold are read back from the folder, so all are saved.
            if not snapshot and plan.resident_rows == 1:
                saving = round.enough_to_save
                snapshot = bool(saving) and self._journal.is_due(self._size(saving) / threads)
                saving = saving if snapshot else []
            if node is not None and not reports and node.saved is None and node not in saving:
                saving = [*saving, node]
            if not round.run and not saving:
                return ()
            errand, size = self._errand(name, round, reports, saving), self._size(saving) / threads
            sums, notes = residence.run(errand)
            self._journal.work += (time.monotonic() - began) * threads
            self._settle(errand, notes)
            if snapshot or plan.resident_rows < 1:
                self._journal.saved(size, sum(note.saving_seconds for note in notes) / threads)
            return sums

    def _size(self, nodes: list[Node]) -> int:
        steps = (node.step for node in nodes if node.step)
        return int(self.starts[-1]) * sum((step.width or 0) * step.dtype.itemsize for step in steps)

    def _errand(self, name: str, round: Agenda, reports: bool, saving: list[Node]) -> Errand:
        return Errand(name, round, reports, {node.number: self.snapshots.new_place() for node in saving})

    def _settle(self, errand: Errand, notes: list[Notes]) -> None:
        for node in errand.round.keep:
            if (place := errand.save.get(node.number)) is not None and node.saved is None:
                node.settle(
                    Saved.of(self.snapshots, place, self.starts, [n.records[node.number] for n in notes])
                )

    def _save_here(self, node: Node, why: ClusterError) -> None:
        if self._journal.work > _MOST_LOCAL_SECONDS:
            raise ClusterError(
                f"{why} The latest rows were on the workers, and this process would need about "
                f"{math.ceil(self._journal.work / 60)} minutes to make them again."
            ) from None
        log.warning("The workers have gone, so this process makes their rows again from the last snapshot.")
        round = self._lineage.next_round([node], ())
        errand = self._errand("snapshot", round, False, round.unsaved)
        self._settle(errand, errand.here(self._cluster.single_blocks()))
