"""What the client knows of the arrays on the workers: for each, where it is saved or how it was made.

The unsaved arrays and their messages are the log that a lost worker's rows are replayed from. A saved array
forgets how it was made, so the log ends at the last snapshot.
"""

from __future__ import annotations

import logging
import time
import weakref
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._runtime.settings import seconds
from ..sizes import LOG_BYTES
from ..snapshots import Saved
from .messages import kept
from .worker import Step

log = logging.getLogger("r2rils_dist.engine")

_SHARE = 0.03  # of the time, for snapshots
_LEAST_INTERVAL = 30.0  # seconds between two
_FIRST_PACE = 4e-9  # seconds in which a thread writes a byte, until that has been measured


@dataclass(eq=False)
class Node:
    number: int
    step: Step | None  # None once it is saved
    parents: tuple[Node, ...] = ()
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # those of its message
    saved: Saved | None = None

    @property
    def is_safe(self) -> bool:
        return self.saved is not None and not self.saved.is_lost

    def settle(self, saved: Saved) -> None:
        if self.saved is not None:  # the solver may hold the one whose folder was lost
            saved = self.saved.become(saved)
        self.saved, self.step, self.parents, self.arrays = saved, None, (), {}


class Round(NamedTuple):
    """The arrays that one round of tasks is to make, to read from their files, and to keep."""

    make: list[Node]  # in an order in which they can be made
    load: list[Node]
    keep: list[Node]

    @property
    def unsaved(self) -> list[Node]:
        return [node for node in self.keep if not node.is_safe]

    @property
    def enough_to_save(self) -> list[Node]:
        """For a small snapshot: without what one pass makes again from the others.

        Nothing in a round with maps, since old and new iterates are then both in use.
        """
        if any(node.step and not node.step.sweeps for node in self.make):
            return []
        return [
            node
            for node in self.unsaved
            if not (node.step and node.step.sweeps and node.parents and {*node.parents} <= {*self.keep})
        ]


class Lineage:
    """A node is in use for as long as the solver has a handle on it."""

    def __init__(self) -> None:
        self._in_use: dict[Node, weakref.ref[object]] = {}

    def add(self, node: Node, handle: object) -> None:
        self._in_use[node] = weakref.ref(handle)

    def next_round(self, wanted: Collection[Node], held: Collection[int], load_all: bool = True) -> Round:
        """What it takes to make the ``wanted`` nodes on workers that have the arrays ``held``.

        A map that nobody has asked for yet can wait, unless it alone keeps one of its arguments in memory.
        With ``load_all`` the workers get every saved array in use, and so can save it again.
        """
        in_use = set()
        for node, handle in self._in_use.copy().items():
            if handle() is None:
                del self._in_use[node]
            else:
                in_use.add(node)
        due = [
            node for node in in_use if node.step and (node.step.sweeps or not in_use.issuperset(node.parents))
        ]
        due += [node for node in in_use if load_all and node.is_safe]
        in_use.update(node for node in wanted if node.step and node.step.width)  # a pass has no handle yet
        waiting, needed = [*wanted, *due], set()
        while waiting:
            node = waiting.pop()
            if node not in needed and node.number not in held:
                needed.add(node)
                waiting += node.parents
        return Round(
            make=sorted((node for node in needed if node.step), key=lambda node: node.number),
            load=[node for node in needed if not node.step],
            keep=[node for node in in_use if node in needed or node.number in held],
        )


class Journal:
    """What has happened since the last snapshot, and whether it is time for the next."""

    def __init__(self) -> None:
        self._interval, self._pace = seconds("r2rils.snapshot-interval", 0), _FIRST_PACE
        self.restart()

    def restart(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}  # of the messages
        self._bytes, self._began = 0, time.monotonic()
        self.work = 0.0  # the seconds of all the workers' threads

    def forget_arrays(self) -> None:
        """The nodes that need them keep them."""
        self._arrays = {}

    def has_room_for(self, node: Node) -> bool:
        return self._bytes + self._unknown(node.arrays) <= LOG_BYTES

    def add(self, node: Node) -> None:
        """From here on, the node's message is safe from what its sender does to the arrays."""
        assert node.step is not None
        self._bytes += len(node.step.message) + self._unknown(node.arrays)
        node.arrays = kept(node.arrays, self._arrays)

    def is_due(self, size: float) -> bool:
        """For a snapshot of so many bytes from each thread."""
        interval = self._interval or max(_LEAST_INTERVAL, size * self._pace / _SHARE)
        return time.monotonic() - self._began >= interval

    def saved(self, size: float, cost: float) -> None:
        log.debug("The workers wrote a snapshot of the rows in %.3f s.", cost)
        self._pace = cost / size if size else self._pace
        self.restart()

    def _unknown(self, arrays: Mapping[str, np.ndarray]) -> int:
        return sum(array.nbytes for name, array in arrays.items() if name not in self._arrays)
