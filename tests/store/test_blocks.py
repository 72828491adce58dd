import numpy as np
import pytest

from r2rils_dist import InputError
from r2rils_dist._store.blocks import narrowed, offsets, row_starts


def entries_by_block(counts, block_entries=None):
    starts = row_starts(counts, block_entries)
    assert (starts[0], starts[-1]) == (0, len(counts))
    return np.diff(offsets(counts)[starts])


@pytest.mark.parametrize(("rows", "blocks"), [(1_999, 1), (2_000, 4), (100_000, 4), (1_000_000, 32)])
def test_the_number_of_blocks_goes_with_the_entries(rows, blocks):
    assert len(entries_by_block(np.full(rows, 100))) == blocks


def test_counts_past_2_to_the_31():
    sizes = entries_by_block(np.full(200_000, 50_000))
    assert sizes.sum() == 10**10
    assert sizes.max() <= 2**22


@pytest.mark.parametrize("place", [0, 4_321, 9_999])
def test_a_huge_row_leaves_the_other_blocks_even(place):
    counts = np.full(10_000, 20)
    counts[place] = 100_000
    *others, largest = sorted(entries_by_block(counts, 20_000))
    assert len(others) == 15
    assert largest <= 100_000 + 20_000
    assert max(others) <= 1.25 * 20_000


def test_no_block_is_empty():
    rng = np.random.default_rng(0)
    for _ in range(300):
        counts = (rng.pareto(0.7, rng.integers(1, 40)).clip(0, 1e4) * (rng.random() < 0.9)).astype(np.int64)
        counts[rng.integers(len(counts))] += 1
        assert entries_by_block(counts, int(rng.integers(1, 50))).min() >= 1


def test_too_many_blocks_are_refused():
    with pytest.raises(InputError, match="block_entries=1 makes"):
        row_starts(np.ones(10**6, np.int64), 1)


@pytest.mark.parametrize(
    ("last", "dtype"), [(3.5, "f4"), (0.1, "f8"), (2**24 + 1, "f8"), (1e300, "f8"), (1e-300, "f8")]
)
def test_values_are_narrowed_only_without_loss(last, dtype):
    values = np.append(np.ones(100), last)
    assert narrowed(values).dtype == dtype
    assert (narrowed(values) == values).all()
