"""What the client knows of the arrays on the workers: for each, where it is saved or how it was made.

The unsaved arrays and their messages are the log that a lost worker's rows are replayed from. A saved array
forgets how it was made, so the log ends at the last snapshot.
"""

from __future__ import annotations

import weakref
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .orders import Step
from .snapshots import Saved


@dataclass(eq=False)
class Node:
    number: int
    step: Step | None  # None once it is saved
    parents: tuple[Node, ...] = ()
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # those of its message
    saved: Saved | None = None

    def settle(self, saved: Saved) -> None:
        self.saved, self.step, self.parents, self.arrays = saved, None, (), {}


class Agenda(NamedTuple):
    run: list[Node]  # in an order in which they can be made
    load: list[Node]
    keep: list[Node]

    @property
    def unsaved(self) -> list[Node]:
        return [node for node in self.keep if node.saved is None]

    @property
    def enough_to_save(self) -> list[Node]:
        """For a small snapshot: without what one pass makes again from the others.

        Nothing in a round with maps, since old and new iterates are then both in use.
        """
        if any(node.step and not node.step.sweeps for node in self.run):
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

    def next_round(self, wanted: Collection[Node], held: Collection[int]) -> Agenda:
        """What it takes to make the ``wanted`` nodes on workers that have the arrays ``held``.

        A map that nobody has asked for yet can wait, unless it alone keeps one of its arguments in memory.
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
        in_use.update(node for node in wanted if node.step and node.step.width)  # a pass has no handle yet
        waiting, needed = [*wanted, *due], set()
        while waiting:
            node = waiting.pop()
            if node not in needed and node.number not in held:
                needed.add(node)
                waiting += node.parents
        return Agenda(
            run=sorted((node for node in needed if node.step), key=lambda node: node.number),
            load=[node for node in needed if not node.step],
            keep=[node for node in in_use if node in needed or node.number in held],
        )
