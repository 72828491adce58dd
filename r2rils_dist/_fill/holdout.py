"""Choose known cells to hold out, in gaps that look like the array's own.

Cells held out one by one would flatter interpolation, since each keeps its neighbours. So the array's own
gaps are moved to other rows. A large array is sampled in a few windows. Nothing here depends on its chunks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .matrix import Hidden, Matrix
from .tiles import Box, boxes, tiling, whole

_SHARE = 0.12  # of a window's known cells, in moved gaps
_SINGLES = 0.02  # and one by one, so that short distances are always tried
_MOST_MOVES = 24
_STRETCHES = 60  # of rows, among which the moved gaps are thinned
_PATCH = 128  # the side of a part of a map that is kept or thinned whole, where the rows are too few
_MOST_TRIALS, _ENOUGH_CELLS = 4, 4000
_WINDOWS, _WINDOW_CELLS = 12, 1 << 18
_BLACKOUTS = 24  # the fewest empty stretches of rows that are tried, if the array has room


def trials_needed(counts: tuple[np.ndarray, np.ndarray]) -> int:
    """One draw of gaps is too few where it has few cells, or lies in few rows, whose errors go together."""
    known = counts[0].sum()
    if known > _WINDOWS * _WINDOW_CELLS:
        return 1
    if not counts[0].all() and known < _WINDOW_CELLS:  # each empty stretch of rows is one sample
        return _MOST_TRIALS
    return min(math.ceil(max(_STRETCHES / len(counts[0]), _ENOUGH_CELLS / (_SHARE * known))), _MOST_TRIALS)


def hold_out(
    matrix: Matrix, counts: tuple[np.ndarray, np.ndarray], halo: Sequence[int], rng: np.random.Generator
) -> Hidden:
    """``counts`` are of the known cells in each row and column. The result has a mask for every window."""
    by_row, by_column = counts
    blank = (by_row <= 2) & (by_row < 0.1 * np.median(by_row[by_row > 0]))
    gaps_by_row = np.where(blank, 0, np.count_nonzero(by_column) - by_row)
    if math.prod(matrix.shape) <= _WINDOWS * _WINDOW_CELLS:
        windows = sources = [whole(matrix.shape)]
        seen = others = [~np.isnan(matrix.gathered(windows)[0])]
    else:
        windows, sources = _windows(matrix.shape, halo, counts, gaps_by_row, rng)
        both = [~np.isnan(values) for values in matrix.gathered(windows + sources)]
        seen, others = both[: len(windows)], both[len(windows) :]
    masks = []
    for window, source, known, other in zip(windows, sources, seen, others, strict=True):
        gaps = ~other & (by_column[window[1:]] > 0)
        gaps[blank[source[0]]] = False
        masks.append((window, _moved(gaps, known, rng)))
    share = blank.sum() * np.count_nonzero(by_column) / max(gaps_by_row.sum(), 1)
    return Hidden(masks, _blackouts(blank, share / (1 + share), windows, rng))


def _windows(
    shape: tuple[int, ...],
    halo: Sequence[int],
    counts: tuple[np.ndarray, np.ndarray],
    gaps_by_row: np.ndarray,
    rng: np.random.Generator,
) -> tuple[list[Box], list[Box]]:
    """Boxes that have known cells, and for each a box of the same columns from rows that have gaps."""
    chunks = tiling(shape, [halo[0] // 8, *(more // 2 for more in halo[1:])], _WINDOW_CELLS)
    stretches, areas = boxes(chunks[:1]), boxes(chunks[1:])
    mixed = np.minimum(counts[1], np.count_nonzero(counts[0]) - counts[1]) + 1e-3 * counts[1]
    odds = np.outer([counts[0][box].sum() for box in stretches], [mixed[box].sum() for box in areas]).ravel()
    chosen = rng.choice(len(odds), min(_WINDOWS, int(np.count_nonzero(odds))), False, odds / odds.sum())
    windows = [(*stretches[k // len(areas)], *areas[k % len(areas)]) for k in np.sort(chosen).tolist()]
    sources = []
    for rows, *area in windows:
        height = rows.stop - rows.start
        middle = rng.choice(shape[0], p=(gaps_by_row + 1e-9) / (gaps_by_row + 1e-9).sum())
        top = int(np.clip(middle - height // 2, 0, shape[0] - height))
        sources.append((slice(top, top + height), *area))
    return windows, sources


def _moved(gaps: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rare gaps are moved several times, and common ones are thinned. A gap in a column stays whole."""
    m, wanted = len(known), _SHARE * np.count_nonzero(known)
    steps = np.arange(m, dtype=np.int32).reshape(-1, *[1] * (known.ndim - 1))
    held = np.zeros_like(known)
    stretch, patches = max(m // _STRETCHES, 1), _patches(known.shape)
    shifts = rng.permutation(np.arange(m // 8 + 1, m - m // 8))[:_MOST_MOVES]
    for number, shift in enumerate(shifts.tolist()):
        moved = np.roll(gaps, shift, 0)
        fresh = moved & known & ~held
        room = min(
            wanted - np.count_nonzero(held), wanted / min(3 if m >= _STRETCHES else 1, len(shifts) - number)
        )
        if np.count_nonzero(fresh) > room:
            starts = np.maximum.accumulate(np.where(moved, 0, steps + 1), axis=0)
            lots = (starts // stretch * (patches.max() + 1) + patches)[fresh]
            sizes = np.bincount(lots)
            order, kept = rng.permutation(len(sizes)), np.empty(len(sizes), bool)
            kept[order] = np.cumsum(sizes[order]) - sizes[order] / 2 <= room
            fresh[fresh] = kept[lots]
        held |= fresh
        if np.count_nonzero(held) > 0.9 * wanted:
            break
    return held | (known & (rng.random(known.shape, np.float32) < _SINGLES))


def _patches(shape: tuple[int, ...]) -> np.ndarray:
    """A number for each column, which nearby columns share. All share one if the rows are many."""
    if shape[0] >= _STRETCHES:
        return np.zeros(shape[1:], np.int64)
    counts = [-(-size // _PATCH) for size in shape[1:]]
    return np.asarray(np.ravel_multi_index(tuple(np.indices(shape[1:]) // _PATCH), counts))


def _blackouts(blank: np.ndarray, share: float, windows: list[Box], rng: np.random.Generator) -> np.ndarray:
    """Whole rows, in stretches as long as the empty ones. ``share`` of all gaps lie in those."""
    edges = np.flatnonzero(np.diff(blank, prepend=False, append=False))
    lengths, held = edges[1::2] - edges[::2], np.zeros_like(blank)
    candidates = np.unique(np.concatenate([np.arange(box[0].start, box[0].stop) for box in windows]))
    candidates = candidates[~blank[candidates]]
    if len(lengths) == 0 or len(candidates) < 3:
        return np.flatnonzero(held)
    most = max(1, int(_SHARE * len(candidates)))
    wanted = min(most, max(share * most, _BLACKOUTS * lengths.mean()))
    for middle in rng.permutation(candidates).tolist():
        length = min(int(rng.choice(lengths)), max(most // 2, 1))
        top = max(middle - length // 2, 0)
        if not held[max(top - 1, 0) : top + length + 1].any():
            held[top : top + length] = True
            wanted -= np.count_nonzero(~blank[top : top + length])
            if wanted <= 0:
                break
    return np.flatnonzero(held & ~blank)
