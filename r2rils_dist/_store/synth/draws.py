"""The compiled loop that draws the entries of generated rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._kernels.jit import kernel
from ..kernels import draw

MEAN, BIAS, NOISE = 3.5, 0.35, 0.6  # of ratings; the last two are standard deviations
TASTE_SKEW = 2.5  # of the logarithms of a row's liking for each topic


@kernel
def _uniform(key: np.uint64, counter: int) -> float:
    return np.int64(draw(key, counter) >> np.uint64(11)) * 2.0**-53


@kernel
def _normal(key: np.uint64, counter: int) -> float:
    radius = math.sqrt(-2 * math.log(1 - _uniform(key, 2 * counter)))
    return radius * math.cos(2 * math.pi * _uniform(key, 2 * counter + 1))


@kernel
def _quick_noise(key: np.uint64, counter: int) -> float:
    """The sum of four uniform numbers, scaled to variance 1: nearly normal, and far cheaper."""
    bits = np.int64(draw(key, counter))
    total = (bits & 0xFFFF) + (bits >> 16 & 0xFFFF) + (bits >> 32 & 0xFFFF) + (bits >> 48 & 0xFFFF)
    return (total - 2 * 0xFFFF) * (math.sqrt(3) / 2**16)


@kernel
def generate(
    is_test: bool,
    first_row: int,
    train_counts: np.ndarray,
    test_counts: np.ndarray,
    key: np.uint64,
    stars: bool,
    factors: np.ndarray,
    biases: np.ndarray,
    urn: np.ndarray,
    topic_starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each row draws distinct columns for both sides together, and hands a random few to the test side."""
    n, rank = factors.shape
    topics = len(topic_starts) - 1
    liking = np.zeros(topics + 1)  # summed up to each topic
    drawn_by, factor, slot = np.full(n, -1, np.int32), np.empty(rank), 0
    for i in range(len(train_counts)):
        if is_test and test_counts[i] == 0:
            continue
        row_key = draw(key, first_row + i)
        own, picks, sides, noise = draw(row_key, 0), draw(row_key, 1), draw(row_key, 2), draw(row_key, 3)
        for a in range(rank):
            factor[a] = _normal(own, a)
        for a in range(topics):
            size = topic_starts[a + 1] - topic_starts[a]
            liking[a + 1] = liking[a] + size * math.exp(TASTE_SKEW * _normal(own, a))
        level, tests_left, pick = MEAN + BIAS * _normal(own, rank), test_counts[i], 0
        for left in range(train_counts[i] + test_counts[i], 0, -1):
            tries = 0
            while True:  # a heavy row runs out of popular columns, and goes on uniformly
                u = _uniform(picks, pick + tries)
                if topics and tries < 12:
                    topic = np.searchsorted(liking, _uniform(noise, pick + tries) * liking[-1], "right") - 1
                    start, stop = topic_starts[topic], topic_starts[topic + 1]
                    j: Any = np.int64(urn[start + int(u * (stop - start))])
                else:
                    j = np.int64(urn[int(u * len(urn))]) if tries < 4 else int(u * n)
                tries += 1
                if drawn_by[j] != i:
                    break
            drawn_by[j], pick = i, pick + tries
            for_test = _uniform(sides, left) * left < tests_left
            tests_left -= for_test
            if for_test == is_test:
                value = 1.0 if topics else 0.0
                for a in range(rank):
                    value += factor[a] * factors[j, a]
                if stars:
                    value = min(
                        max(np.rint(value + level + biases[j] + NOISE * _quick_noise(noise, j)), 1), 5
                    )
                out[slot].row, out[slot].col, out[slot].value = first_row + i, j, value
                slot += 1
