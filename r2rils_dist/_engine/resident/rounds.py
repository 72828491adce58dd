"""One round of tasks for rows on their workers: sending the request, and what the workers then hold."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._folders.place import Place
from ..._store.matrix import Matrix
from ..cluster.placement import Placement
from ..graph import Box, Each
from ..shard import Shard
from ..thin import FEWEST_LINES, MOST_SHARE, Thin
from ..tree import Sums, split_for_threads
from ..view import View
from .lineage import Round
from .messages import Attachment
from .worker import Reply, Request, Sources, carry_out, on_worker


class Work(NamedTuple):
    """A round as it stood when it was planned. Its nodes may be saved, and so change, while it runs."""

    request: Request
    sources: dict[int, list]  # for each saved array that the workers lack, the readers of its blocks
    arrays: dict[str, np.ndarray]  # of the messages
    whole: set[str]  # those of them that a worker needs for columns in which it has no entries

    @classmethod
    def of(cls, round: Round, reports: bool, save: Mapping[int, Place | None]) -> Work:
        steps = {node: node.step for node in round.make if node.step}
        return cls(
            Request(tuple(steps.values()), reports, frozenset(node.number for node in round.keep), save),
            {node.number: list(node.saved.loaders) for node in round.load if node.saved},
            {name: array for node in steps for name, array in node.arrays.items()},
            {name for node, step in steps.items() if step.all_columns for name in node.arrays},
        )

    def sources_for(self, shards: Iterable[Shard]) -> Sources:
        blocks = [k for shard in shards for k in shard.numbers]
        return {number: {k: loaders[k] for k in blocks} for number, loaders in self.sources.items()}

    def here(self, matrix: Matrix, view: View) -> Reply:
        """In this process, one block after the other."""
        attachments, reply = {name: Attachment(array) for name, array in self.arrays.items()}, Reply()
        for branch in split_for_threads([1], len(matrix.loaders), len(matrix.loaders)):
            shard = Shard(matrix, branch, view)
            carry_out(shard, {}, self.request, self.sources_for([shard]), attachments, reply)
        return reply


class Residence:
    """What the workers of one placement hold."""

    def __init__(self, placement: Placement, columns: int) -> None:
        self.placement, self._columns = placement, columns
        self.lock = threading.Lock()  # a round that a stop has walked away from still runs to its end
        self.held: frozenset[int] = frozenset()
        self.basis: object = None  # the workers' room for rows, as it was when they read them
        self._touched: list[np.ndarray] | None = None  # each worker's columns; empty unless they are few

    def run(self, label: str, work: Work) -> tuple[Sums, list[Reply]]:
        placement = self.placement
        sweeps, attachments = any(step.sweeps for step in work.request.steps), self._attachments(work)
        ask = self._columns if sweeps and self._touched is None and self._columns >= FEWEST_LINES else 0
        request = work.request._replace(attachments=tuple(work.arrays), columns=ask)
        keys = Each(list(map(Box, placement.share_array.__dask_keys__())))
        own = [work.sources_for(share.shards) for share in placement.shares] if work.sources else []
        with placement.once(own) if own else nullcontext(placement.for_all({})) as sources:
            boxes = [keys, placement.for_all(request), sources, *attachments]
            sums, parts = placement.compute(label, on_worker, boxes, sweeps=sweeps)
        self.held = request.keep
        replies = [note for part in parts for note in part.notes if isinstance(note, Reply)]
        if ask:
            self._learn_columns({reply.worker: reply.columns for reply in replies})
        return sums, replies

    def _attachments(self, work: Work) -> list[Each]:
        """Each array of the messages; for each worker only its own columns, if that is worth it."""
        touched = self._touched or []

        def pieces(array: np.ndarray, cut: bool) -> list[Attachment]:
            if cut:
                return [Attachment(Thin(len(array), at, array[at])) for at in touched]
            return [Attachment(array)]

        wanted = {}
        for name, array in work.arrays.items():
            cut = bool(touched) and name not in work.whole and len(array) == self._columns
            wanted[f"{name}-{cut}"] = partial(pieces, array, cut)
        return list(self.placement.keep(wanted).values())

    def _learn_columns(self, bits: Mapping[str, np.ndarray | None]) -> None:
        marks = (np.unpackbits(np.asarray(bits[home])) for home in self.placement.homes)
        touched = [np.flatnonzero(each).astype(np.uint32) for each in marks]
        few = sum(map(len, touched)) <= MOST_SHARE * self._columns * len(touched)
        self._touched = touched if few else []
