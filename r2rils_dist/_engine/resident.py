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
from .._runtime.settings import seconds
from .cluster import ClusterRunner
from .lineage import Lineage, Node
from .messages import frozen, kept
from .orders import Input, Notes, Step
from .placement import Placement
from .rounds import Errand, Residence
from .sizes import LOG_BYTES
from .snapshots import Saved, Snapshots
from .tree import Sums
from .work import Operand, Pass, PassResult

if TYPE_CHECKING:
    from .engine import Engine

log = logging.getLogger("r2rils_dist.engine")

_SNAPSHOT_SHARE = 0.03  # of the time
_LEAST_INTERVAL = 30.0  # seconds between two snapshots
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
        self._logged: dict[str, np.ndarray] = {}  # the messages' arrays since the last snapshot
        self._logged_bytes, self._logged_seconds = 0, 0.0
        self._interval = seconds("r2rils.snapshot-interval", 0) or None
        self._due = time.monotonic() + (self._interval or _LEAST_INTERVAL)
        self._cut_short = self._closed = False

    def sweep(self, work: Pass, lasting: bool = False) -> tuple[Sums, Resident]:
        return self._engine.run(work)

    def run(self, work: Pass) -> PassResult:
        kind = {"sweeps": True, "as_stored": work.as_stored, "all_columns": work.all_columns}
        node = self._node(work.function, work.args, work.out_width, self._dtype, **kind)
        handle = Resident(self, node, work.out_width, self._dtype)
        size = sum(array.nbytes for name, array in node.arrays.items() if name not in self._logged)
        too_much = work.out_width > 0 and self._logged_bytes + size > LOG_BYTES
        if work.out_width:
            self._note(node, handle, copy=not too_much)
        try:
            return PassResult(self._round(work.name, node, snapshot=too_much), handle)
        finally:
            del handle  # a traceback would keep it, and so have a pass that failed made again

    def map(
        self, function: Callable[..., Any], width: int, *args: Any, lasting: bool = False, dtype: Any = None
    ) -> Resident:
        dtype = np.dtype(dtype or self._dtype)
        node = self._node(function, args, width, dtype)
        return self._note(node, Resident(self, node, width, dtype), copy=True)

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
        return self._note(node, Resident(self, node, width, dtype), copy=False)

    def save(self, node: Node) -> Saved:
        """Once the fit has been cut short this waits for no worker, and may do their work here."""
        if self._cut_short or self._closed or self._engine.must_stop():
            try:
                self._cluster.without_waiting(partial(self._on, "snapshot", node, False, not self._closed))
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
        self._logged.clear()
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

    def _note(self, node: Node, handle: Resident, copy: bool) -> Resident:
        if copy and node.step is not None:
            self._logged_bytes += len(node.step.message.pickled)
            self._logged_bytes += sum(a.nbytes for name, a in node.arrays.items() if name not in self._logged)
            node.arrays = kept(node.arrays, self._logged)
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
            began = time.monotonic()
            # Rows that the workers' memory cannot hold are read back from the folder, so all are saved.
            snapshot = snapshot or began >= self._due or placement.plan.resident_rows < 1
            errand = self._errand(name, node, reports, snapshot, residence.held)
            if not errand.round.run and not errand.save:
                return ()
            sums, notes = residence.run(errand)
            self._logged_seconds += (time.monotonic() - began) * placement.plan.threads
            self._settle(errand, notes)
            if snapshot:
                self._begin_log(
                    sum(note.saving_seconds for note in notes) / min(placement.plan.threads, len(notes))
                )
            return sums

    def _errand(
        self, name: str, node: Node | None, reports: bool, snapshot: bool, held: frozenset[int]
    ) -> Errand:
        round = self._lineage.next_round([] if node is None else [node], held)
        saving = [
            each for each in round.keep if each.saved is None and (snapshot or (each is node and not reports))
        ]
        return Errand(name, round, reports, {each.number: self.snapshots.new_place() for each in saving})

    def _settle(self, errand: Errand, notes: list[Notes]) -> None:
        for node in errand.round.keep:
            if (place := errand.save.get(node.number)) is not None and node.saved is None:
                node.settle(
                    Saved.of(self.snapshots, place, self.starts, [n.records[node.number] for n in notes])
                )

    def _begin_log(self, cost: float) -> None:
        log.debug("The workers wrote a snapshot of the rows in %.3f s.", cost)
        self._logged, self._logged_bytes, self._logged_seconds = {}, 0, 0.0
        self._due = time.monotonic() + (self._interval or max(_LEAST_INTERVAL, cost / _SNAPSHOT_SHARE))

    def _save_here(self, node: Node, why: ClusterError) -> None:
        if self._logged_seconds > _MOST_LOCAL_SECONDS:
            raise ClusterError(
                f"{why} The latest rows were on the workers, and this process would need about "
                f"{math.ceil(self._logged_seconds / 60)} minutes to make them again."
            ) from None
        log.warning("The workers have gone, so this process makes their rows again from the last snapshot.")
        errand = self._errand("snapshot", node, False, True, frozenset())
        self._settle(errand, errand.here(self._cluster.single_blocks()))
