"""The loops of item neighbours: sample a matrix's lines, count what goes together, and sum a row's lists."""

from __future__ import annotations

import numpy as np
from numba import intp, uint64, uintp

from .holdout import mix
from .jit import kernel


@kernel
def add_totals(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    held: np.ndarray,
    times: np.ndarray,
    counts: np.ndarray,
    now: float,
    rates: np.ndarray,
    transposed: bool,
    rows: np.ndarray,
    cols: np.ndarray,
) -> None:
    """Add a block's entries to the sums of the user's rows and columns.

    Those are the training entries, their weights, and the entries that are held or repeated after ``now``.
    A column also has its events until ``now``, and the same decayed at each of the ``rates``.
    ``weights``, ``held``, ``times`` and the ``counts`` of each entry's events may be empty.
    """
    event = 0
    for line in range(len(indptr) - 1):
        for e in range(uintp(indptr[line]), uintp(indptr[line + 1])):
            i, b = (uintp(indices[e]), uintp(line)) if transposed else (uintp(line), uintp(indices[e]))
            weight, is_held = weights[e] if len(weights) else 1.0, len(held) > 0 and held[e]
            tested = is_held
            for _ in range(np.int64(counts[e]) if len(counts) else min(len(times), 1)):
                age, event = now - times[event], event + 1
                tested |= age < 0
                if age >= 0:
                    cols[b, 3] += weight
                    for r in range(len(rates)):
                        cols[b, 4 + r] += weight * np.exp(-age * rates[r])
            for k, term in enumerate((1.0 - is_held, weight * (1.0 - is_held), 1.0 * tested)):
                rows[i, k] += term
                cols[b, k] += term


@kernel
def sample_lines(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    held: np.ndarray,
    first_row: int,
    by_rows: bool,
    salt: np.uint64,
    slot_of: np.ndarray,
    chances: np.ndarray,
    ends: np.ndarray,
    limits: np.ndarray,
    others: np.ndarray,
    other_weights: np.ndarray,
) -> None:
    """Append a block's entries to the lists of their lines, which are its rows or else its columns.

    Line l has the list ``slot_of[l]``, or none for -1. An entry joins list s with the chance ``chances[s]``,
    by a hash of its position, at ``ends[s]`` unless that has reached ``limits[s]``. Entries that are ``held``
    are left out. ``weights`` and ``held`` may be empty.
    """
    for i in range(len(indptr) - 1):
        row = first_row + i
        if by_rows and slot_of[row] < 0:
            continue
        for e in range(uintp(indptr[i]), uintp(indptr[i + 1])):
            col = np.int64(indices[e])
            line, other = (row, col) if by_rows else (col, row)
            if slot_of[uintp(line)] < 0 or (len(held) and held[e]):
                continue
            s = uintp(slot_of[uintp(line)])
            if chances[s] < 1:
                draw = mix(salt + (uint64(line) << uint64(32) | uint64(other))) >> uint64(11)
                if np.int64(draw) >= chances[s] * 2.0**53:
                    continue
            at = ends[s]
            if at < limits[s]:
                others[uintp(at)], ends[s] = other, at + 1
                if len(weights):
                    other_weights[uintp(at)] = weights[e]


@kernel
def _greatest_first(keys: np.ndarray, count: int, k: int) -> None:
    """Quickselect: move the k greatest of ``keys[:count]``, which are distinct, to the front."""
    low, high = 0, count
    while low < k < high:
        a, b, c = keys[low], keys[(low + high) // 2], keys[high - 1]
        pivot, split = max(min(a, b), min(max(a, b), c)), uintp(low)
        for j in range(uintp(low), uintp(high)):  # with no branch to mispredict
            key = keys[j]
            keys[j] = keys[split]
            keys[split] = key
            split += uintp(key > pivot)
        if split == uintp(low):  # two keys were left, and the loop has put the greater one first
            return
        middle = intp(split)
        low, high = (middle, high) if middle <= k else (low, middle)


@kernel
def _take_greatest(
    sums: np.ndarray, touched: np.ndarray, count: int, gains: np.ndarray, keys: np.ndarray, out: np.ndarray
) -> None:
    """Keys of the greatest ``sums * gains``, which it clears: a value above the complement of its column."""
    for t in range(uintp(count)):
        b = touched[t]
        bits = np.float32(sums[b] * gains[b]).view(np.uint32)
        keys[t], sums[b] = uint64(bits) << uint64(32) | uint64(0xFFFFFFFF) - uint64(b), 0
    _greatest_first(keys, count, len(out))
    for t in range(min(count, len(out))):
        out[t] = keys[t]


@kernel
def greatest_sums(
    starts: np.ndarray,
    ends: np.ndarray,
    lists: np.ndarray,
    weights: np.ndarray,
    list_starts: np.ndarray,
    list_ends: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    gains: np.ndarray,
    barred_indptr: np.ndarray,
    barred: np.ndarray,
    out: np.ndarray,
) -> None:
    """The greatest in each row of a product of two sparse matrices, as keys in no order.

    Row i sums ``lists[starts[i]:ends[i]]`` with their ``weights``, leaves out its ``barred`` columns,
    and scales column b by ``gains[b]``. Empty ``values`` are all 1. ``out`` comes zeroed.
    """
    n = len(gains)
    sums, touched, keys = np.zeros(n, np.float32), np.empty(n + 1, np.uint32), np.empty(n, np.uint64)
    least = np.float32(1e-30)  # a sum of zero means that the column is untouched
    for i in range(len(starts)):
        count, left_out = uintp(0), barred[barred_indptr[i] : barred_indptr[i + 1]]
        for b in left_out:
            sums[b] = 1
        for e in range(starts[i], ends[i]):
            weight, first, last = weights[e], uintp(list_starts[lists[e]]), uintp(list_ends[lists[e]])
            for f in range(first, last if weight > 0 else first):
                b = columns[f]
                touched[count], before = b, sums[b]
                count += uintp(before == 0)
                sums[b] = before + max(weight * values[f] if len(values) else weight, least)
        for b in left_out:
            sums[b] = 0
        _take_greatest(sums, touched, intp(count), gains, keys, out[i])


@kernel
def sums_at(
    starts: np.ndarray,
    ends: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    neighbors: np.ndarray,
    similarities: np.ndarray,
    n: int,
    asked: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out[i, c] = Σ_e weights[e] · S[sources[e], asked[i, c]]``, over ``starts[i] <= e < ends[i]``."""
    sums = np.zeros(n, np.float32)  # the columns that were not asked for are never read, nor cleared
    for i in range(len(asked)):
        for c in range(asked.shape[1]):
            sums[asked[i, c]] = 0
        for e in range(starts[i], ends[i]):
            weight, columns, values = weights[e], neighbors[sources[e]], similarities[sources[e]]
            if weight > 0:
                for f in range(uintp(len(columns))):
                    sums[columns[f]] += weight * values[f]
        for c in range(asked.shape[1]):
            out[i, c] = sums[asked[i, c]]


@kernel
def count_later(indptr: np.ndarray, times: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """For each event, how many of its row's are later. ``order`` sorts all events by time."""
    owners = np.empty(len(times), np.int64)
    for i in range(len(indptr) - 1):
        owners[indptr[i] : indptr[i + 1]] = i
    seen, later = np.zeros(len(indptr), np.int64), np.zeros(len(indptr), np.int64)
    last = np.full(len(indptr), np.inf)
    for at in range(len(order) - 1, -1, -1):
        e = order[at]
        i = owners[e]
        if times[e] < last[i]:
            later[i], last[i] = seen[i], times[e]
        out[e] = later[i]
        seen[i] += 1


@kernel
def shortlist_dcg(
    lengths: np.ndarray,
    columns: np.ndarray,
    products: np.ndarray,
    sums: np.ndarray,
    history: np.ndarray,
    relevance: np.ndarray,
    factor_gain: np.ndarray,
    offset: np.ndarray,
    gain: np.ndarray,
    own: float,
    discounts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each row's discounted gain, when its first ``lengths[i]`` columns are ranked by a blend's score.

    Columns of equal scores share the discounts of their places.
    """
    scores = np.empty(columns.shape[1], np.float32)
    for i in range(len(columns)):
        length, out[i] = uintp(lengths[i]), 0
        for c in range(length):
            b = columns[i, c]
            personal = products[i, c] + np.float32(own) * history[i, c]
            scores[c] = factor_gain[b] * personal + gain[b] * sums[i, c] + offset[b]
        bar = np.float32(-np.inf)  # a score that is known to miss the list
        for c in range(length):
            if relevance[i, c] > 0 and scores[c] >= bar:
                score, above, level = scores[c], np.int32(0), np.int32(0)
                for d in range(length):
                    above = np.int32(above + np.int32(scores[d] > score))
                    level = np.int32(level + np.int32(scores[d] == score))
                if above >= len(discounts):
                    bar = score
                else:
                    out[i] += relevance[i, c] * discounts[above : above + level].sum() / level
