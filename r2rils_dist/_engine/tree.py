"""The fixed order of every sum over blocks: halve the list of blocks, sum each half, add the two.

A thread takes one whole subtree at a time, so the bits of a sum depend neither on how the blocks are dealt
nor on the order in which they finish. Subtrees go by number: the root is 1, and k has halves 2k and 2k + 1.
"""

from __future__ import annotations

import heapq
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

Sums = tuple[Any, ...]  # arrays, or anything else that adds up; adding may overwrite a large array
Branches = dict[int, Sums]  # sums of subtrees, by number

_IN_PLACE_BYTES = 2**20

# The busiest thread may get this much more than an even share before the subtrees are made smaller.
_IMBALANCE = 1.1


def tree_sum(terms: Iterable[Sums], count: int) -> Sums:
    """Sum ``count`` terms, and at least one, holding only about log2(count) at a time."""
    return _subtree(iter(terms), count)


def _subtree(terms: Iterator[Sums], count: int) -> Sums:
    if count <= 1:
        return next(terms)
    return _added(_subtree(terms, count // 2), _subtree(terms, count - count // 2))


class BranchSums:
    """Takes the sums of subtrees from any threads, and adds up every two that are the halves of another."""

    def __init__(self) -> None:
        self.branches: Branches = {}
        self._lock = threading.Lock()

    def add(self, branch: int, sums: Sums) -> None:
        while True:
            with self._lock:
                if branch ^ 1 not in self.branches:
                    self.branches[branch] = sums
                    return
                other = self.branches.pop(branch ^ 1)
            sums, branch = _added(other, sums) if branch % 2 else _added(sums, other), branch // 2


def joined(parts: Iterable[Branches]) -> Branches:
    total = BranchSums()
    for part in parts:
        for branch, sums in part.items():
            total.add(branch, sums)
    return total.branches


def _added(left: Sums, right: Sums) -> Sums:
    return tuple(_plus(a, b) for a, b in zip(left, right, strict=True))


def _plus(a: Any, b: Any) -> Any:
    arrays = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    if arrays and a.nbytes >= _IN_PLACE_BYTES and a.flags.writeable and a.dtype == b.dtype:
        return np.add(a, b, out=a)
    return a + b


def blocks_of(branch: int, n_blocks: int) -> range:
    """The blocks of a subtree."""
    blocks = range(n_blocks)
    for side in bin(branch)[3:]:
        blocks = blocks[len(blocks) // 2 :] if side == "1" else blocks[: len(blocks) // 2]
    return blocks


def split_for_threads(branches: Iterable[int], n_blocks: int, threads: int) -> list[int]:
    """The same blocks in order, in as few subtrees as keep threads evenly busy that take them in turn."""
    blocks = {branch: blocks_of(branch, n_blocks) for branch in branches}
    even = math.ceil(sum(map(len, blocks.values())) / threads)
    while True:
        ordered, loads = sorted(blocks, key=lambda branch: blocks[branch].start), [0] * threads
        for branch in ordered:
            heapq.heapreplace(loads, loads[0] + len(blocks[branch]))
        largest = max(map(len, blocks.values()))
        if largest == 1 or max(loads) <= _IMBALANCE * even:
            return ordered
        for branch in ordered:
            if len(blocks[branch]) == largest:
                del blocks[branch]
                blocks |= {half: blocks_of(half, n_blocks) for half in (2 * branch, 2 * branch + 1)}


def deal_subtrees(most: Sequence[int], n_blocks: int) -> list[list[int]]:
    """All blocks, as a few whole subtrees for each taker, and no more blocks for each than ``most``."""
    dealt: list[list[int]] = [[] for _ in most]
    room, waiting = [(-count, taker) for taker, count in enumerate(most)], [(-n_blocks, 1)]
    heapq.heapify(room)
    while waiting:
        (size, branch), (spare, taker) = heapq.heappop(waiting), room[0]
        if size >= spare:  # both are negative
            dealt[taker].append(branch)
            heapq.heapreplace(room, (spare - size, taker))
        else:
            assert size < -1, "the takers have room for all blocks"
            heapq.heappush(waiting, (-(-size // 2), 2 * branch))
            heapq.heappush(waiting, (size // 2, 2 * branch + 1))
    return dealt
