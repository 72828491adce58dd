"""Data in memory, and Dask collections."""

from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import zarr

from r2rils_dist import DataWarning, InputError
from r2rils_dist._readers import open_source
from r2rils_dist._readers.objects import arrays
from r2rils_dist._readers.tables import typed as tables
from tests.readers.helpers import ENTRIES, cells_of, read, read_all

FRAME = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
ROWS, COLS, VALUES = (column.to_numpy() for _, column in FRAME.items())
PIVOT = FRAME.pivot(index="user", columns="item", values="rating")
MATRIX = np.array([[1.5, np.nan, 0], [np.nan, np.nan, np.nan], [-2, 3, np.nan], [np.nan, 4, 5]])
MASK = ~np.isnan(MATRIX)


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(tables, "BATCH_ENTRIES", 4)
    monkeypatch.setattr(arrays, "BATCH_ENTRIES", 2)


LONG = {
    "frame": lambda: FRAME,
    "any order": lambda: FRAME[["rating", "item", "user"]].assign(when=pd.Timestamp(0), tags=[[1]] * 6),
    "unnamed": lambda: pd.DataFrame(ENTRIES),
    "shuffled index": lambda: FRAME.set_axis(list("abc"), axis=1).set_axis([9, 3, 3, 7, 1, 0]),
    "text index": lambda: FRAME.set_axis(list("uvwxyz")),
    "categorical": lambda: FRAME.astype("category"),
    "nullable": lambda: FRAME.convert_dtypes(),
    "arrow types": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "all text": lambda: FRAME.astype(str),
    "all floats": lambda: FRAME.astype(np.float32),
    "objects": lambda: FRAME.assign(
        user=[1, "1", 2.0, "3.0", 2, 3], rating=[4.5, 0, "3", Decimal("-1.25"), 5, 2]
    ),
    "one id in the index": lambda: FRAME.set_index("user"),
    "both in the index": lambda: FRAME.set_index(["item", "user"]),
    "series": lambda: FRAME.set_index(["user", "item"]).rating.rename(None).rename_axis([None, None]),
    "arrow table": lambda: pa.concat_tables([pa.table(FRAME[:1]), pa.table(FRAME[1:])]),
    "record batch": lambda: pa.RecordBatch.from_pandas(FRAME),
    "dictionary": lambda: FRAME.to_dict("list"),
    "records": lambda: FRAME.to_records(index=False),
    "list of tuples": lambda: ENTRIES,
    "list of dictionaries": lambda: FRAME.to_dict("records"),
    "three arrays": lambda: (ROWS.astype(np.uint8), COLS.astype(">i4"), VALUES.astype(">f4")),
    "three of a kind each": lambda: (list(ROWS), FRAME.item.set_axis(range(6, 0, -1)), pa.array(VALUES)),
    "dask frame": lambda: dd.from_pandas(FRAME[["item", "rating", "user"]], npartitions=3),
    "dask frame, empty at first": lambda: dd.from_pandas(
        pd.concat([FRAME * 0, FRAME], ignore_index=True), 4
    ).query("user > 0"),
    "three dask arrays": lambda: (da.from_array(ROWS, 4), da.from_array(COLS, 5), VALUES),
    "three dask series": lambda: tuple(dd.from_pandas(FRAME, npartitions=2)[name] for name in FRAME),
}


@pytest.mark.parametrize("make", LONG.values(), ids=LONG)
def test_long_tables(make):
    assert read_all(make()) == (ENTRIES, 0, 0, None)
    assert read(make(), pairs=True) == [entry[:2] for entry in ENTRIES]


WIDE = {
    "pivot": lambda: PIVOT,
    "pivot with a level": lambda: FRAME.pivot_table(index="user", columns="item"),
    "no axis names": lambda: PIVOT.rename_axis(index=None, columns=None),
    "ids in a column": lambda: PIVOT.reset_index(),
    "nullable": lambda: PIVOT.convert_dtypes(),
    "texts": lambda: PIVOT.astype(object).astype({20: str}).rename(str, axis=1).rename(str),
    "dask": lambda: dd.from_pandas(PIVOT, npartitions=2),
    "arrow": lambda: pa.table(PIVOT.rename(str, axis=1)),
}


@pytest.mark.parametrize("form", WIDE)
def test_wide_tables(form):
    assert read_all(WIDE[form](), layout="wide")[:2] == (sorted(ENTRIES), 3)
    try:
        assert read(WIDE[form]()) == sorted(ENTRIES)
    except InputError as error:
        assert "layout is unclear" in str(error)  # noqa: PT017
        assert "pivot" not in form


MATRICES = {
    "array": lambda: MATRIX,
    "fortran": lambda: np.asfortranarray(MATRIX, np.float32),
    "masked": lambda: np.ma.array(np.where(MASK, MATRIX, np.inf), mask=~MASK),
    "lists with None": lambda: np.where(MASK, MATRIX, None).tolist(),
    "frame": lambda: pd.DataFrame(MATRIX),
    "dask": lambda: da.from_array(MATRIX, (3, 2)),
    "dask masked": lambda: da.ma.masked_equal(da.from_array(np.nan_to_num(MATRIX, nan=9), 2), 9),
    "zarr": lambda: zarr.array(MATRIX, chunks=(2, 2)),
}


@pytest.mark.parametrize("make", MATRICES.values(), ids=MATRICES)
def test_matrices_have_positions_for_ids(make):
    found = read_all(make())
    assert (sorted(found.entries), *found[1:]) == (cells_of(MATRIX), 6, 0, (4, 3))
    assert sorted(read(make(), pairs=True)) == [entry[:2] for entry in cells_of(MATRIX)]


def test_a_marker_is_compared_in_the_type_of_the_values():
    assert read(np.nan_to_num(MATRIX, nan=99.9).astype(np.float32), missing=99.9) == cells_of(MATRIX)
    assert read(np.array([[0, 3]]), missing=0) == [(0, 1, 3)]


@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok"])
def test_a_stored_zero_is_an_observation(kind, form):
    found = read_all(kind((MATRIX[MASK], np.nonzero(MASK)), (5, 3)).asformat(form))
    assert (sorted(found.entries), found.shape) == (cells_of(MATRIX), (5, 3))


def test_padding_is_no_observation():
    sparse = scipy.sparse.coo_array(np.nan_to_num(MATRIX))
    for padded in (sparse.todia(), sparse.tobsr((2, 3))):
        with pytest.warns(DataWarning, match="pads with zeros"):
            assert sorted(read(padded)) == [entry for entry in cells_of(MATRIX) if entry[2]]


def test_repeats_in_a_sparse_matrix_are_not_summed():
    coo = scipy.sparse.coo_array(([1, 2, np.nan], ([0, 0, 1], [1, 1, 0])))
    csr = scipy.sparse.csr_array(([1, 2, np.nan], [1, 1, 0], [0, 2, 3]))
    assert read_all(coo)[:2] == read_all(csr)[:2] == ([(0, 1, 1), (0, 1, 2)], 1)


def test_an_array_is_a_table_only_on_request():
    table = np.array(ENTRIES * 4)
    assert read(table, layout="triplets") == read(table[:, ::-1], columns=(2, 1, 0)) == ENTRIES * 4
    assert read(da.from_array(table, (5, 2)), layout="triplets") == ENTRIES * 4
    with pytest.warns(DataWarning, match="--layout triplets"):
        assert read_all(table).shape == (24, 3)
    pairs = [entry[:2] for entry in ENTRIES]
    for source in (np.array(pairs), pairs, (ROWS, COLS), da.from_array(np.array(pairs), 2)):
        assert read(source, pairs=True) == pairs


def test_dask_partitions_are_computed_one_at_a_time():
    computed = []

    def partition(k):
        computed.append(k)
        return FRAME[2 * k : 2 * k + 2]

    source = open_source(dd.from_map(partition, range(3), meta=FRAME))
    assert computed == [0]
    assert [len(batch.rows) for batch in source.parts[2]()] == [2]
    assert computed == [0, 2]


def test_missing_values_and_missing_ids():
    frame = pd.DataFrame({"user": [1, 1, None, None], "item": [*"abc", None], "rating": [0, None, 1, None]})
    for typed in (frame, frame.convert_dtypes(), frame.astype("category"), frame.astype(object)):
        assert read_all(typed, skip_bad_lines=True)[:3] == ([(1, "a", 0)], 2, 1)
        with pytest.raises(InputError, match="record 3: the row id is empty"):
            read(typed)
    assert read_all(([1, 2], [1, 2], np.ma.array([5, 6], mask=[1, 0])))[:2] == ([(2, 2, 6)], 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: np.where(MASK, MATRIX, np.inf)[2:], "row 0, column 2: the value is infinite"),
        (lambda: MATRIX * 1j, "complex"),
        (lambda: FRAME.assign(rating=1j), "complex|not a number"),
        (lambda: MATRIX[0], "two dimensions"),
        (lambda: MATRIX.astype(str), "Convert it to numbers"),
        (lambda: scipy.sparse.coo_array((2, 10**12)), "too many rows or columns"),
        (lambda: (ROWS, COLS), "Give three"),
        (lambda: (VALUES, (ROWS, COLS)), "Give three"),
        (lambda: (ROWS, COLS, VALUES[1:]), "equally long"),
        (lambda: (ROWS, COLS, 5), "flat arrays"),
        (lambda: (ROWS * 2.0**53, COLS, VALUES), "record 1: an id is too large"),
        (lambda: [ROWS, COLS, VALUES], "triplets or the rows"),
        (lambda: FRAME.assign(rating=pd.Timestamp(0)), "not numbers"),
        (lambda: FRAME[["user", "item"]], "too few columns"),
        (lambda: pd.DataFrame(), "no columns"),
        (lambda: [], "empty"),
        (lambda: None, "NoneType cannot be read"),
    ],
)
def test_what_cannot_be_read_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        read(make())
