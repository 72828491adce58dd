"""The fixed order of every sum over blocks: halve the list of blocks, sum each half, add the two.

A task takes one whole subtree, so the bits of a sum depend neither on the number of tasks nor on the
order in which they finish.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

Sums = tuple[Any, ...]  # arrays, or anything else that adds up; adding may overwrite a large array
Branches = dict[int, Sums | None]  # sums of subtrees by number: the root is 1, and k has halves 2k and 2k + 1

_IN_PLACE_BYTES = 2**20

# The busiest thread may get this much more than an even share before the subtrees are made smaller.
_IMBALANCE = 1.2


def tree_sum(terms: Iterable[Sums | None], count: int) -> Sums | None:
    """Sum ``count`` terms, holding only about log2(count) at a time. None is an empty sum."""
    return _subtree(iter(terms), count)


def _subtree(terms: Iterator[Sums | None], count: int) -> Sums | None:
    if count <= 1:
        return next(terms) if count else None
    return _added(_subtree(terms, count // 2), _subtree(terms, count - count // 2))


def joined(parts: Iterable[Branches]) -> Branches:
    """All these subtrees, with every two that are the halves of another added up."""
    branches: Branches = {}
    for part in parts:
        for number, sums in part.items():
            while number ^ 1 in branches:
                other = branches.pop(number ^ 1)
                sums, number = _added(other, sums) if number % 2 else _added(sums, other), number // 2
            branches[number] = sums
    return branches


def _added(left: Sums | None, right: Sums | None) -> Sums | None:
    if left is None or right is None:
        return right if left is None else left
    return tuple(_plus(a, b) for a, b in zip(left, right, strict=True))


def _plus(a: Any, b: Any) -> Any:
    arrays = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    if arrays and a.nbytes >= _IN_PLACE_BYTES and a.flags.writeable and a.dtype == b.dtype:
        return np.add(a, b, out=a)
    return a + b


def subtrees(n_blocks: int, threads: int) -> list[range]:
    """All subtrees of one depth, as few as keep the threads evenly busy. Some may be empty."""
    groups = [range(n_blocks)]
    while len(groups) < n_blocks and -(-len(groups) // threads) * threads > _IMBALANCE * len(groups):
        groups = [half for group in groups for half in (group[: len(group) // 2], group[len(group) // 2 :])]
    return groups
