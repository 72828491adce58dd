"""Part a block into training and held-out entries, by a hash of each entry's position."""

from __future__ import annotations

import numpy as np
from numba import uint64

from .jit import kernel

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def hold_out(entries: Entries, first_row: int, share: float, seed: int) -> tuple[Entries, Entries]:
    """The training and the held-out part. Every row keeps an entry, and block bounds play no role."""
    indptr, indices, values = entries
    held = np.empty(len(indices), np.bool_)
    held_indptr = np.zeros_like(indptr)
    _choose(indptr, indices, first_row, np.uint64(share * 2**63), np.uint64(seed % 2**64), held, held_indptr)
    count = int(held_indptr[-1])
    kept = (
        indptr - held_indptr,
        np.empty(len(held) - count, indices.dtype),
        np.empty(len(held) - count, values.dtype),
    )
    apart = (held_indptr, np.empty(count, indices.dtype), np.empty(count, values.dtype))
    _part(held, indices, kept[1], apart[1])
    _part(held, values, kept[2], apart[2])
    return kept, apart


@kernel
def _mix(x: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@kernel
def _choose(
    indptr: np.ndarray,
    indices: np.ndarray,
    first_row: int,
    threshold: np.uint64,
    seed: np.uint64,
    held: np.ndarray,
    held_indptr: np.ndarray,
) -> None:
    salt = _mix(seed + uint64(0x9E3779B97F4A7C15))
    for i in range(len(indptr) - 1):
        start, stop = uint64(indptr[i]), uint64(indptr[i + 1])
        row = _mix(salt + uint64(first_row + i))
        count = 0
        for e in range(start, stop):
            held[e] = _mix(row + uint64(indices[e])) >> uint64(1) < threshold
            count += held[e]
        if count and count == indptr[i + 1] - indptr[i]:
            held[start] = False
            count -= 1
        held_indptr[i + 1] = held_indptr[i] + count


@kernel
def _part(held: np.ndarray, source: np.ndarray, kept: np.ndarray, apart: np.ndarray) -> None:
    taken = uint64(0)
    for e in range(uint64(len(held))):
        if held[e]:
            apart[taken] = source[e]
            taken += uint64(1)
        else:
            kept[e - taken] = source[e]
