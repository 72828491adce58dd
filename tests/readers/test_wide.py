"""Wide tables: read as such, or refused, but never taken for triplets in silence."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from r2rils_dist import DataWarning, InputError
from r2rils_dist._readers import ReadOptions, open_source
from tests.readers.helpers import cells_of, read, read_all


def ratings(m=12, n=6, gaps=0.3, seed=0, whole=False):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(1, 6, (m, n)) * 1.0 if whole else rng.integers(-40, 40, (m, n)) / 4
    return np.where(rng.random((m, n)) < gaps, np.nan, matrix)


def labelled(matrix, rows, cols):
    return [(rows[i], cols[j], value) for i, j, value in cells_of(matrix)]


ROWS = {
    "none": None,
    "text": [f"person {k}" for k in range(12)],
    "from 0": list(range(12)),
    "sorted": [3 * k * k + 5 for k in range(12)],
}
COLS = {"none": None, "text": ["Alien", "Up", "1917", "Her", "Jaws", "Big"], "from 0": list(range(6))}


@pytest.mark.parametrize("layout", ["auto", "wide"])
@pytest.mark.parametrize("cols", COLS.values(), ids=COLS)
@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_labels_are_found(write, rows, cols, layout):
    matrix = ratings()
    text = pd.DataFrame(matrix, rows, cols).to_csv(index=bool(rows), header=bool(cols))
    cols = [1917 if name == "1917" else name for name in cols or range(6)]
    found = read_all(write(text), layout=layout)
    assert found.entries == labelled(matrix, rows or range(12), cols)
    assert found.missing == np.isnan(matrix).sum()


@pytest.mark.parametrize(
    ("corner", "form"),
    [
        ("userId", {}),
        ("kund", {}),
        (None, {"sep": ";", "decimal": ","}),
        (None, {"sep": " ", "na_rep": "NA", "index_label": False}),
    ],
)
def test_a_pivot_table_keeps_its_ids(write, small_chunks, corner, form):
    matrix, rows, cols = ratings(400), np.random.default_rng(0).permutation(400) + 7, [318, 1, 50, 47, 6, 3]
    text = pd.DataFrame(matrix, pd.Index(rows, name=corner), cols).to_csv(**form)
    assert read(write(text), layout="wide") == labelled(matrix, rows.tolist(), cols)


def test_a_count_before_each_row_is_left_out(write, small_chunks):
    matrix = ratings(300, 10)
    table = np.column_stack([np.isfinite(matrix).sum(axis=1), np.nan_to_num(matrix, nan=99)])
    path = write(pd.DataFrame(table).to_csv(index=False, header=False, float_format="%g"))
    assert read(path, missing=99) == read(path, missing="99", layout="wide") == cells_of(matrix)
    assert read(path, missing=99, first_column="values")[0] == (0, 0, table[0, 0])
    with pytest.raises(InputError, match=r"--layout wide.*--missing"):
        read(path)
    with pytest.warns(DataWarning, match="--missing 99"):
        read(path, layout="wide")


def test_the_marker_may_also_be_an_id(write):
    matrix = ratings(120, 110)
    rows, cols = range(1, 121), range(1, 111)
    for corner in (None, "user"):
        text = pd.DataFrame(matrix, pd.Index(rows, name=corner), cols).to_csv(na_rep="99")
        assert read(write(text), missing=99) == labelled(matrix, rows, cols)
    body = text.partition("\n")[2]
    assert read(write(body), missing=99) == labelled(matrix, rows, range(110))
    assert read(write("0,0,1\n0,1,0\n1,0,2\n"), missing=0) == [(0, 0, 1), (1, 0, 2)]


def test_sums_at_the_margins_are_pointed_out(write):
    with pytest.warns(DataWarning, match="'All' is read as a") as warned:
        read(write("user,a,b,All\nann,1,,1\nbob,2,3,5\nAll,3,3,6\n"), layout="wide")
    assert len(warned) == 2


def test_jester(public_data):
    path = public_data / "jester-data-1.zip"
    with zipfile.ZipFile(path) as archive:
        matrix = pd.read_csv(archive.open(archive.namelist()[0]), header=None).to_numpy()[:, 1:]
    batches = list(open_source(path, ReadOptions(missing=99)).batches())
    found = [np.concatenate([batch[k] for batch in batches]) for k in range(3)]
    np.testing.assert_array_equal(found, [*np.nonzero(matrix != 99), matrix[matrix != 99]])


def test_rows_keep_their_numbers_past_empty_and_bad_ones(write):
    path = write("1.5,2,\n,,\n\n# note\n1,x,3\n1,2\n,,4\n")
    assert read_all(path, layout="wide", skip_bad_lines=True)[:3] == (
        [(0, 0, 1.5), (0, 1, 2), (4, 2, 4)],
        6,
        2,
    )
    assert read(write(",,\n,,\n1.5,,\n,,2\n", "b.csv"), layout="wide") == [(2, 0, 1.5), (3, 2, 2)]
    with pytest.raises(InputError, match="line 5: the value 'x'"):
        read(path, layout="wide")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,a,b,a\nann,1,2,\n", "two columns named 'a'"),
        ("user,a,,b\nann,1,2,\n", "name of column 3 is empty"),
        ("user,a,b\nann,1,\n,2,3\n", "line 3: the row id is empty"),
        ("907,1,\n112,2,3\n450,,3\n", "first column.*--first-column"),
        ("1,5,\n2,4,3\n3,,3\n", "first column.*--first-column"),
        ("907,112,450\n1,2,3\n2,,3\n", "first line.*--header"),
    ],
)
def test_an_unclear_wide_table_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(text), layout="wide")


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("n", [2, 3, 4, 12])
def test_a_wide_table_never_passes_for_triplets(write, n, whole):
    for seed in range(16):
        m, gaps = (5, 40)[seed % 2], (0, 0.25)[seed // 2 % 2]
        rows, named = [None, [f"p{k}" for k in range(m)]][seed // 4 % 2], seed // 8
        matrix, cols = ratings(m, n, gaps, seed, whole), [f"film {k}" for k in range(n)]
        text = pd.DataFrame(matrix, rows, cols).to_csv(
            index=bool(rows), header=bool(named), float_format="%g"
        )
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                found = read(write(text))
            except InputError:
                continue
        right = found == labelled(matrix, rows or range(m), cols if named else range(n))
        repeats = len({entry[:2] for entry in found}) < len(found)  # which the store refuses
        # Three columns of whole numbers, with no labels, are triplets as much as anything.
        assert right or warned or repeats or (n == 3 and whole and not rows and m == 5), text
