"""Split a block into training and held-out entries, by a hash of each entry's position."""

from __future__ import annotations

import numpy as np
from numba import uint64

from .entries import Entries
from .jit import kernel


def hold_out(
    entries: Entries, first_row: int, share: float, seed: int, lines: float = 1.0, of_columns: bool = False
) -> tuple[Entries, Entries]:
    """The training and the held-out part, as ``drawn_entries`` draws them."""
    return split(entries, *drawn_entries(*entries[:2], first_row, share, seed, lines, of_columns))


def drawn_entries(
    indptr: np.ndarray,
    indices: np.ndarray,
    first_row: int,
    share: float,
    seed: int,
    lines: float = 1.0,
    of_columns: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of a ``share`` of the entries, and their ``indptr``.

    Every row keeps an entry, and block bounds play no role. Only the share ``lines`` of the rows, or
    ``of_columns``, has any entries drawn.
    """
    held, held_indptr = np.empty(len(indices), np.bool_), np.zeros_like(indptr)
    chances = (lines, 1.0) if not of_columns else (1.0, lines)
    entry, row, column = (np.uint64(chance * 2**63) for chance in (share, *chances))
    _choose(indptr, indices, first_row, entry, row, column, np.uint64(seed % 2**64), held, held_indptr)
    return held, held_indptr


def split(
    entries: Entries, held: np.ndarray, held_indptr: np.ndarray | None = None
) -> tuple[Entries, Entries]:
    """The entries outside the mask ``held``, and those in it."""
    if held_indptr is None:
        held_indptr = np.append(0, np.cumsum(held))[entries.indptr]
    count, kept, apart = int(held_indptr[-1]), [], []
    for array in entries[1:]:
        kept.append(np.empty(max(len(array) - count, 0), array.dtype))
        apart.append(np.empty(min(len(array), count), array.dtype))
        _part(held[: len(array)], array, kept[-1], apart[-1])
    return Entries(entries.indptr - held_indptr, *kept), Entries(held_indptr, *apart)


def draws(positions: np.ndarray, seed: int) -> np.ndarray:
    """For each position a number in [0, 1), which depends only on it and the seed."""
    out = np.empty(len(positions))
    _draw(positions.astype(np.uint64), np.uint64(seed % 2**64), out)
    return out


@kernel
def mix(x: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@kernel
def _draw(positions: np.ndarray, seed: np.uint64, out: np.ndarray) -> None:
    salt = mix(seed + uint64(0x632BE59BD9B4E019))
    for at in range(len(positions)):
        out[at] = np.int64(mix(salt + positions[at]) >> uint64(11)) * 2.0**-53


@kernel
def _choose(
    indptr: np.ndarray,
    indices: np.ndarray,
    first_row: int,
    threshold: np.uint64,
    row_threshold: np.uint64,
    col_threshold: np.uint64,
    seed: np.uint64,
    held: np.ndarray,
    held_indptr: np.ndarray,
) -> None:
    salt = mix(seed + uint64(0x9E3779B97F4A7C15))
    some_columns = not col_threshold >> uint64(63)
    for i in range(len(indptr) - 1):
        start, stop = uint64(indptr[i]), uint64(indptr[i + 1])
        row = mix(salt + uint64(first_row + i))
        count, bar = 0, threshold if mix(~row) >> uint64(1) < row_threshold else uint64(0)
        for e in range(start, stop):
            held[e] = mix(row + uint64(indices[e])) >> uint64(1) < bar
            if some_columns and held[e]:
                held[e] = mix(~salt + uint64(indices[e])) >> uint64(1) < col_threshold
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
