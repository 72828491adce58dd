import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import r2rils_dist as rd
from r2rils_dist._readers import read_options
from r2rils_dist._store import as_store
from tests.store.helpers import contents, random_entries


def facts(store):
    return store._matrix.fingerprint, store.describe() | {"bytes": None}


@pytest.mark.parametrize("count", [150, 400, 3000])
def test_the_twins_give_the_bits_of_the_compiled_loops(tmp_path, monkeypatch, count):
    rows, cols, values = random_entries((300, 200), count)
    entries = rows // 2, cols, values
    small = rd.ingest(entries, tmp_path / "twins", count // 4, "last")
    monkeypatch.setattr("r2rils_dist._store.twins.COMPILED_FROM", 0)
    assert facts(small) == facts(rd.ingest(entries, tmp_path / "compiled", count // 4, "last"))


@pytest.mark.slow
def test_a_small_input_needs_no_compiler():
    code = "import sys, numpy, r2rils_dist._store as s; s.as_store(numpy.eye(9)); print(*sys.modules)"
    assert "numba" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.mark.parametrize("shape", [(40, 25), (25, 40), (30, 30)])
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_a_compressed_matrix_is_not_sorted_again(monkeypatch, shape, form, dtype):
    monkeypatch.setattr("r2rils_dist._store.blocks.ONE_BLOCK_BELOW", 0)
    rows, cols, values = random_entries(shape, 90)
    entries = sparse.coo_array(((3 * values).astype(dtype), (rows, cols)), shape=shape)
    expected, matrix = as_store(entries), entries.asformat(form)
    monkeypatch.delattr("r2rils_dist._store.ingestion.runs.read_runs")
    store = as_store(matrix)
    matrix.data[:], matrix.indices[:] = 0, 0
    assert (facts(store), contents(store)) == (facts(expected), contents(expected))


def edited(indices, values):
    matrix = sparse.csr_array(np.array([[1.0, 1], [0, 1]]))
    assert matrix.has_canonical_format
    matrix.indices[:], matrix.data[:] = indices, values
    return matrix


@pytest.mark.parametrize(
    ("indices", "values", "options", "expected"),
    [
        ([1, 0, 1], [1, 2, 3], {}, {(0, 0): 2, (0, 1): 1, (1, 1): 3}),
        ([1, 1, 1], [1, 2, 3], {}, {(0, 1): 1.5, (1, 1): 3}),
        ([0, 1, 1], [1, np.nan, 3], {}, {(0, 0): 1, (1, 1): 3}),
        ([0, 1, 1], [1, 99, 3], {"missing": 99}, {(0, 0): 1, (1, 1): 3}),
    ],
)
def test_an_untidy_compressed_matrix_is_read_in_full(indices, values, options, expected):
    store = as_store(edited(indices, values), duplicates="mean", options=read_options(options))
    assert contents(store) == expected


@pytest.mark.parametrize(("indices", "value"), [([0, 2, 1], 1), ([-1, 0, 1], 1), ([0, 1, 1], np.inf)])
def test_a_faulty_compressed_matrix_is_refused(indices, value):
    with pytest.raises(rd.InputError, match=r"outside its shape|infinite"):
        as_store(edited(indices, value))
