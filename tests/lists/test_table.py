"""The table of neighbours, against a dense product."""

import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._engine.shelf import Shelf
from r2rils_dist._engine.snapshots import Folders
from r2rils_dist._engine.view import View
from r2rils_dist._folders.tall import Tall
from r2rils_dist._kernels.neighbors import _greatest_first
from r2rils_dist._neighbors import table
from r2rils_dist._neighbors.interactions import Interactions, Tasks, totals_of
from tests.lists.logs import as_dense, dense_similarities

SHAPES = pytest.mark.parametrize("shape", [(280, 240), (120, 260)], ids=["tall", "wide"])


def matrix_of(W, path, weighted=False, **options):
    weights = {"weights": np.where(W > 0, W, 1)} if weighted else {}
    return rd.ingest(np.where(W > 0, 1.0, np.nan), path, **weights, **options)._matrix


def table_of(matrix, view=None, columns=None, **tasks):
    data, tasks = Interactions(matrix, view), Tasks(**tasks)
    return table.neighbor_table(data, totals_of(data, [], tasks), tasks, columns)


def random_pattern(shape, density):
    rng = np.random.default_rng(0)
    return 1.0 * (rng.random(shape) < density * rng.random(shape[1]) * 2)


def assert_same(one, other):
    for first, second in zip(one, other, strict=True):
        np.testing.assert_array_equal(np.asarray(first), np.asarray(second))


@SHAPES
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("density", [0.02, 0.3])
def test_a_list_holds_the_greatest_of_the_dense_product(shape, weighted, density, tmp_path):
    W = random_pattern(shape, density) * np.random.default_rng(1).lognormal(size=shape) ** weighted
    neighbors, similarities = table_of(matrix_of(W, tmp_path / "s", weighted, block_entries=500))
    W /= W[W > 0].mean()
    S = dense_similarities(np.where(W > 1, 1 + np.log(np.maximum(W, 1)), W))
    np.testing.assert_allclose(similarities, -np.sort(-S)[:, : table.NEIGHBORS], rtol=1e-5)
    np.testing.assert_allclose(similarities, np.take_along_axis(S, neighbors.astype(int), 1), rtol=1e-5)


@SHAPES
def test_held_out_entries_play_no_part(shape, tmp_path):
    matrix = matrix_of(random_pattern(shape, 0.03), tmp_path / "s")
    view = View(np.dtype("f4"), held_share=0.3, transposed=matrix.transposed)
    kept, _ = view.apply(matrix.loaders[0](), 0, 0, False)
    W = np.zeros(matrix.shape)
    W[np.repeat(np.arange(len(W)), np.diff(kept.indptr)), kept.indices] = 1
    S, some = dense_similarities(W.T if matrix.transposed else W), np.arange(3, shape[1], 7)
    np.testing.assert_allclose(as_dense(*table_of(matrix, view, some), shape[1]), S[some], rtol=1e-5)


@pytest.mark.parametrize("shape", [(900, 700), (700, 900)], ids=["tall", "wide"])
def test_no_bit_depends_on_blocks_ranges_memory_or_the_shelf(shape, tmp_path, monkeypatch):
    W = random_pattern(shape, 0.02)
    W[5], W[:, 9] = 1, 1  # both are sampled
    whole = table_of(matrix_of(W, tmp_path / "a"))
    monkeypatch.setattr(table, "_TASK_PAIRS", 1 << 14)
    monkeypatch.setattr(table, "_TASK_COLUMNS", 1 << 8)
    shelf = Shelf(Folders(tmp_path))
    matrix = matrix_of(W, tmp_path / "b", block_entries=4000)
    pieces = table_of(matrix, task_bytes=50_000, table_bytes=0, shelve=shelf.copy)
    shelf.close()
    assert isinstance(pieces.neighbors, Tall)
    assert len(pieces.neighbors.loaders) > 2
    assert_same(whole, pieces)


@pytest.mark.parametrize("shape", [(6000, 40), (40, 6000)], ids=["tall", "wide"])
def test_a_line_that_has_everything_is_sampled_and_scaled_up(shape, tmp_path, monkeypatch):
    W, work, sums = np.ones(shape), [], table.greatest_sums

    def counted(starts, ends, lists, weights, list_starts, list_ends, *rest):
        work.extend((list_ends - list_starts)[lists[a:b]].sum() for a, b in zip(starts, ends, strict=True))
        sums(starts, ends, lists, weights, list_starts, list_ends, *rest)

    monkeypatch.setattr(table, "greatest_sums", counted)
    monkeypatch.setattr(table, "NEIGHBORS", 6000)
    _, similarities = table_of(matrix_of(W, tmp_path / "s"), columns=np.arange(40))
    assert max(work) < 40 * 400
    whole = shape[0] * (shape[1] - 1) * shape[1] ** -0.9 * shape[0] ** -0.3
    assert similarities.sum(axis=1).mean() == pytest.approx(whole, rel=0.04)


@SHAPES
def test_workers_give_the_same_bits(shape, tmp_path, client):
    matrix = matrix_of(random_pattern(shape, 0.1), tmp_path / "s", block_entries=1000)
    view = View(np.dtype("f4"), held_share=0.2, transposed=matrix.transposed)
    assert_same(table_of(matrix, view), table_of(matrix, view, client=client))


def test_quickselect_finds_the_greatest():
    rng = np.random.default_rng(0)
    for count, k in rng.integers((0, 1), (30, 12), (500, 2)):
        keys = rng.permutation(count).astype(np.uint64)
        _greatest_first(keys, count, k)
        assert sorted(keys[:k]) == list(range(count))[-k:]
