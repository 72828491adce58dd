"""One round of work for rows on their workers: the orders for the shards, and their attachments."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._folders.place import Place
from .graph import Box, Each
from .lineage import Agenda
from .messages import Attachment
from .orders import Notes, Order, carry_out, on_worker
from .placement import Placement
from .shard import Shard
from .thin import FEWEST_LINES, MOST_SHARE, Thin
from .tree import Sums


class Errand(NamedTuple):
    """A round, and what is to come of it."""

    name: str
    round: Agenda
    reports: bool
    save: Mapping[int, Place]

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for node in self.round.run for name, array in node.arrays.items()}

    def order(self, shard: Shard, attachments: tuple[str, ...], columns: int = 0) -> Order:
        steps = tuple(node.step for node in self.round.run if node.step)
        blocks = slice(shard.numbers.start, shard.numbers.stop)
        sources = {node.number: node.saved.loaders[blocks] for node in self.round.load if node.saved}
        keep = frozenset(node.number for node in self.round.keep)
        return Order(steps, self.reports, keep, self.save, sources, attachments, columns)

    def here(self, shards: list[Shard]) -> list[Notes]:
        """In this process, one shard after the other."""
        attachments = {name: Attachment(array) for name, array in self.arrays().items()}
        return [
            note
            for shard in shards
            for note in carry_out(shard, {}, self.order(shard, ()), attachments).sums[-1]
        ]


class Residence:
    """What the workers of one placement hold."""

    def __init__(self, placement: Placement, columns: int) -> None:
        self.placement, self._columns = placement, columns
        self.lock = threading.Lock()  # a round that a stop has walked away from still runs to its end
        self.held: frozenset[int] = frozenset()
        self._sent: dict[tuple[str, bool], Each] = {}  # by name, and whether it was cut down
        self._touched: dict[str, np.ndarray] | None = None  # each worker's columns; empty unless they are few

    def run(self, errand: Errand) -> tuple[Sums, list[Notes]]:
        placement, steps = self.placement, [node.step for node in errand.round.run if node.step]
        sweeps, whole = any(step.sweeps for step in steps), set[str]()
        whole.update(*(step.message.attachments for step in steps if step.all_columns))
        attachments = self._attachments(errand.arrays(), whole)
        ask = self._columns if sweeps and self._touched is None and self._columns >= FEWEST_LINES else 0
        keys = placement.shard_array.__dask_keys__()
        orders = [
            Box((key, errand.order(shard, tuple(attachments), ask)))
            for key, shard in zip(keys, placement.shards, strict=True)
        ]
        boxes = [Each(orders), *attachments.values()]
        *sums, notes = placement.compute(errand.name, on_worker, boxes, over_columns=sweeps).sums
        self.held = frozenset(node.number for node in errand.round.keep)
        if ask:
            self._learn_columns(notes)
        return tuple(sums), notes

    def _attachments(self, arrays: Mapping[str, np.ndarray], whole: set[str]) -> dict[str, Each]:
        """Those of the last round go first, so that the workers never hold the old and the new."""
        touched = self._touched or {}
        wanted = [
            (name, bool(touched) and name not in whole and len(a) == self._columns)
            for name, a in arrays.items()
        ]
        for key in self._sent.keys() - wanted:
            del self._sent[key]
            self.placement.release(str(key))
        for key in wanted:
            if key in self._sent:
                continue
            array = arrays[key[0]]
            if key[1]:
                parts = {home: Attachment(Thin(len(array), at, array[at])) for home, at in touched.items()}
                self._sent[key] = self.placement.send_to_workers(str(key), parts)
            else:
                self._sent[key] = self.placement.send(str(key), [Attachment(array)])
        return {key[0]: self._sent[key] for key in wanted}

    def _learn_columns(self, notes: list[Notes]) -> None:
        homes = self.placement.homes
        bits: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(-(-self._columns // 8), np.uint8))
        for note in notes:
            bits[homes[note.branch - len(homes)]] |= note.columns
        touched = {home: np.flatnonzero(np.unpackbits(bits[home])).astype(np.uint32) for home in homes}
        few = sum(map(len, touched.values())) <= MOST_SHARE * self._columns * len(touched)
        self._touched = touched if few else {}
