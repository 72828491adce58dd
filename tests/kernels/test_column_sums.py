"""Sums over the columns that skip the untouched ones, against whole arrays in the same tree."""

import gc
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from r2rils_dist._engine import column_sums
from r2rils_dist._engine.column_sums import ColumnSums, SpareArrays, spare_arrays
from r2rils_dist._engine.tree import tree_sum
from r2rils_dist._kernels import layout


def summed(blocks, shape, dtype, spare=None):
    lender = None if spare is None else ColumnSums(spare, len(blocks))

    def term(indices):
        array = (lender or layout).zeros(shape, dtype)
        np.add.at(array, indices, np.random.default_rng(len(indices)).normal(size=(len(indices), *shape[1:])))
        block = SimpleNamespace(entries=SimpleNamespace(indices=indices))
        return lender.term((array, 1), block) if lender else (array, 1)

    return ColumnSums.total(tree_sum(map(term, blocks), len(blocks)))


@pytest.fixture
def blocks(monkeypatch):
    """Without entries, with few, and with so many that all columns count as touched."""
    monkeypatch.setattr(column_sums, "LEAST_BYTES", 0)
    rng = np.random.default_rng(0)
    return [rng.integers(200, size=size).astype(np.uint32) for size in (30, 0, 900, 5, 150, 1, 60, 801)]


@pytest.mark.parametrize(("shape", "dtype"), [((200, 8), np.float32), ((200,), float), ((256, 3, 8), float)])
def test_the_bits_are_those_of_whole_arrays_also_in_a_later_pass(blocks, shape, dtype):
    spare = SpareArrays()
    passes = [(summed(some, shape, dtype, spare), some) for some in (blocks, blocks[::-1], blocks[3:6])]
    for (array, count), some in passes:
        assert count == len(some)
        assert array.tobytes() == summed(some, shape, dtype)[0].tobytes()


def test_a_later_pass_zeroes_one_array_however_many_blocks_it_has(blocks, monkeypatch):
    spare, made, zeros = SpareArrays(), [], layout.zeros
    summed(blocks * 4, (200, 8), np.float32, spare)
    monkeypatch.setattr(layout, "zeros", lambda *args: made.append(args) or zeros(*args))
    summed(blocks * 4, (200, 8), np.float32, spare)
    assert len(made) == 1


def test_spare_arrays_go_with_their_last_holder_or_with_a_change_of_shape():
    spare, array = SpareArrays(), np.zeros(5)
    spare.put(array)
    array = weakref.ref(array)
    assert spare.take((6,), float).shape == (6,)
    assert array() is None

    gc.collect()
    held_elsewhere = bool(column_sums._shared)
    shared = weakref.ref(first := spare_arrays())
    assert spare_arrays() is first
    del first
    assert (shared() is not None) == held_elsewhere
