"""Files other than delimited tables, each against the library that writes it."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

from r2rils_dist import InputError
from r2rils_dist._readers import open_source
from r2rils_dist._readers.files import npy, parquet
from tests.readers.helpers import ENTRIES, cells_of, lines, read, read_all

FRAME = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
MATRIX = np.array([[1.5, np.nan, 0], [np.nan, np.nan, np.nan], [-2, 3, np.nan], [np.nan, 4, 5]])
MASK = ~np.isnan(MATRIX)
SPARSE = scipy.sparse.coo_array((MATRIX[MASK], np.nonzero(MASK)), MATRIX.shape)


def test_the_netflix_layout(write, small_chunks):
    entries = [(k * 7 % 1000, 17 + k // 300, float(k % 5)) for k in range(900)]
    films = [
        f"{17 + k}:\r\n" + lines("{0},{2:g},2005-09-06", entries[300 * k : 300 * k + 300], "\r\n")
        for k in range(3)
    ]
    assert read(write("5:\n" + "\n".join(films))) == entries
    assert read([write(film, f"mv_{k}.txt") for k, film in enumerate(films)]) == entries
    with pytest.raises(InputError, match="line 904: the value 'x'"):
        read(write("".join(films) + "1,x,2005-09-06\n"))


def test_netflix_pairs_have_no_ratings(write):
    for text in ("1:\n30\n40\n2:\n30\n", "1:\n30,2005-12-19\n40,2005-12-19\n2:\n30,2005-12-19\n"):
        assert read(write(text), pairs=True) == [(30, 1), (40, 1), (30, 2)]
        with pytest.raises(InputError, match=r"no ratings|not a number"):
            read(write(text))
    with pytest.raises(InputError, match="line 1: no line such as '17:'"):
        read(write("30,4\n1:\n40,5\n"), layout="netflix")


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market_as_scipy_writes_it(tmp_path, small_chunks, symmetry, dense):
    matrix = np.random.default_rng(0).integers(-3, 4, (30, 30)) / 2
    matrix = {"general": matrix[:, :20], "symmetric": matrix + matrix.T}.get(symmetry, matrix - matrix.T)
    scipy.io.mmwrite(
        tmp_path / "a.mtx", matrix if dense else scipy.sparse.coo_array(matrix), symmetry=symmetry
    )
    found = read_all(tmp_path / "a.mtx")
    assert sorted(found.entries) == [entry for entry in cells_of(matrix, 1) if dense or entry[2]]
    assert (found.shape, open_source(tmp_path / "a.mtx").first_id) == (matrix.shape, 1)


def test_the_public_matrix_market_files(public_data, write):
    paths = sorted((public_data / "matrix-market").glob("*.mtx*"))
    assert len(paths) >= 20
    for path in paths:
        if reason := next((word for word in ("complex", "pattern") if word in path.name), None):
            with pytest.raises(InputError, match=f"is (a )?{reason}"):
                read(path)
            continue
        bare_cr = path.name == "windows_newlines.mtx"  # which SciPy does not take
        matrix = scipy.io.mmread(write(path.read_text(), "a.mtx") if bare_cr else path)
        if isinstance(matrix, np.ndarray):
            assert sorted(read(path)) == cells_of(matrix, 1)
        else:
            assert sorted(read(path)) == sorted(zip(matrix.row + 1, matrix.col + 1, matrix.data, strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("complex general\n1 1 1\n1 1 1 0", "complex"),
        ("pattern general\n1 1 1\n1 1", "no values"),
        ("real twisted\n1 1 1\n1 1 1", "line 1"),
        ("real general\n% note\n2 2\n", "line 3: expected the size"),
        ("real symmetric\n2 3 1\n1 1 1", "not square"),
        ("real general\n2 2 2\n1 1 1", "ends after 1 of its 2 entries"),
        ("real general\n2 2 1\n1 1 1\n2 2 2", "line 4: there are more entries"),
        ("real general\n2 2 2\n1 1 1\n0 1 1", "line 4: the index '0' is not between 1 and 2"),
        ("real general\n2 2 2\n1 1 1\n1 1.5 1", "line 4: the index '1.5'"),
        ("real general\n2 999999999999 1\n1 1 1", "too many rows or columns"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(f"%%MatrixMarket matrix coordinate {text}\n"))


def test_json_lines(write, small_chunks):
    entries = [(k // 3, "2020-01-0" + "123"[k % 3], k / 2) for k in range(1500)]
    records = [{"rating": v, "tags": [k], "item": c, "user": r} for k, (r, c, v) in enumerate(entries)]
    text = "".join(json.dumps(record) + "\n" for record in records)
    late = (
        f'\n{{"user": "007", "item": {2**70}, "rating": "4.5"}}\n{{"user": 1, "item": 7.0, "rating": NaN}}\n'
    )
    late += '{"user": 1, "item": 8}\n{"user": 1.0, "item": "é", "rating": 0}'
    assert read_all(write(text + late))[:3] == ([*entries, ("007", 2**70, 4.5), (1, "é", 0)], 2, 0)
    assert read(write(lines("[{}, {}, {}]"))) == ENTRIES
    for line in (
        '{"user": 1, "item"',
        '{"who": 1}',
        '{"user": [1], "item": 1}',
        '{"user": 1, "item": 1, "rating": "x"}',
    ):
        path = write(f"{text}{line}\n")
        with pytest.raises(InputError, match="line 1501"):
            read(path)
    assert read_all(path, skip_bad_lines=True)[:3] == (entries, 0, 1)


@pytest.mark.parametrize("form", [{"orient": "records"}, {"orient": "records", "indent": 2}, {}], ids=str)
def test_a_json_document_is_refused(write, form):
    with pytest.raises(InputError, match="not JSON Lines"):
        read(write(FRAME.to_json(**form)))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME[["rating", "item", "user"]].assign(seen=pd.Timestamp("2020-01-01"), tags=[["a"]] * 6),
        FRAME.astype({"user": "category", "item": str, "rating": "float32"}),
        FRAME.set_index(["user", "item"]),
        FRAME.set_axis(list("abc"), axis=1).set_axis([5, 9, 2, 3, 7, 1]),
    ],
    ids=["extras", "types", "ids in the index", "shuffled index"],
)
def test_parquet(write, frame):
    assert read(write(frame.to_parquet())) == ENTRIES


def test_parquet_is_cut_by_row_groups(write, monkeypatch):
    monkeypatch.setattr(parquet, "PART_RECORDS", 4)
    parts = open_source(write(FRAME.to_parquet(row_group_size=2))).parts
    assert [sum(len(batch.rows) for batch in pickle.loads(pickle.dumps(part))()) for part in parts] == [4, 2]
    with pytest.raises(InputError, match="record 5: the value is infinite"):
        read(write(FRAME.replace(5.0, np.inf).to_parquet(row_group_size=2)))


@pytest.mark.parametrize("keys", [["day"], ["item"], ["day", "user"]], ids=str)
def test_a_partitioned_folder(tmp_path, keys):
    frame = FRAME.assign(day=[1, 2] * 3, user=FRAME.user.map({1: "007", 2: "a/b c", 3: "NA"}))
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path / "set", partition_cols=keys)
    frame[:0].to_parquet(tmp_path / "set" / "empty.parquet")
    assert sorted(read(tmp_path / "set")) == sorted(frame.iloc[:, :3].itertuples(index=False, name=None))


def test_a_wide_parquet_file(write):
    path = write(FRAME.pivot(index="user", columns="item", values="rating").to_parquet())
    assert read(path, layout="wide") == sorted(ENTRIES)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(npy, "BATCH_ENTRIES", 5)
    monkeypatch.setattr(npy, "TABLE_RECORDS", 4)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2"])
def test_npy(tmp_path, small_pieces, order, dtype):
    np.save(tmp_path / "a.npy", MATRIX.astype(dtype, order))
    found = read_all(tmp_path / "a.npy")
    assert (sorted(found.entries), *found[1:]) == (cells_of(MATRIX), 6, 0, (4, 3))
    np.save(tmp_path / "a.npy", np.array(ENTRIES, dtype, order=order))
    assert read(tmp_path / "a.npy", layout="triplets") == ENTRIES


def test_npy_records(tmp_path, small_pieces):
    np.save(tmp_path / "a.npy", FRAME[["item", "rating", "user"]].to_records(index=False))
    assert read(tmp_path / "a.npy") == ENTRIES


@pytest.mark.parametrize(
    ("array", "message"),
    [(MATRIX.astype(object), "pickled"), (MATRIX * 1j, "complex"), (MATRIX[None], "two dimensions")],
)
def test_other_arrays_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr"])
def test_sparse_npz(tmp_path, small_pieces, form):
    matrix = SPARSE.tobsr((1, 1)) if form == "bsr" else SPARSE.asformat(form)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    found = read_all(tmp_path / "a.npz")
    assert (sorted(found.entries), found.shape) == (cells_of(MATRIX), (4, 3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 7]}, "outside its shape"),
        ({"indptr": [0, 3, 2]}, "not a sound"),
        ({"shape": [2, 10**12]}, "too many"),
    ],
)
def test_an_unsound_sparse_npz_is_refused(tmp_path, change, message):
    sound = {"format": "csr", "shape": [2, 2], "data": [1, 2], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "a.npz", **sound | change)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


def save(path, variables):
    if path.suffix == ".mat":
        scipy.io.savemat(path, variables, do_compression=len(variables) > 2)
    else:
        np.savez(path, **variables)
    return path


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_values_and_a_mask(tmp_path, name):
    filled, path = np.nan_to_num(MATRIX, nan=7), tmp_path / name
    for variables in (
        {"X": MATRIX},
        {"M": filled, "W": MASK * 1.0},
        {"seen": MASK, "Y": filled, "rank": 4, "by": "me"},
    ):
        found = read_all(save(path, variables))
        assert (found.entries, found.shape) == (cells_of(MATRIX), (4, 3))
    assert read(save(path, dict(FRAME[["rating", "item", "user"]].items()))) == ENTRIES
    for variables in (
        {"M": filled, "W": MASK, "truth": filled},
        {"M": filled, "missing": ~MASK},
        {"M": filled, "W": MASK / 2},
        {"M": np.nan_to_num(MATRIX), "W": ~MASK},
    ):
        with pytest.raises(InputError, match=r"--variables|seems to mark the gaps"):
            read(save(path, variables))
    assert read(save(path, {"A": filled, "B": MASK, "C": filled + 1}), variables="A,B") == cells_of(MATRIX)


def test_sparse_variables(tmp_path):
    values, mask = scipy.sparse.csc_array(np.nan_to_num(MATRIX)), scipy.sparse.csc_array(MASK)
    assert sorted(read(save(tmp_path / "a.mat", {"M": values, "W": mask}))) == cells_of(MATRIX)
    assert sorted(read(save(tmp_path / "a.mat", {"M": values}))) == [e for e in cells_of(MATRIX) if e[2]]


def test_the_vision_sets(public_data):
    for path in sorted((public_data / "vision").glob("*.mat")):
        variables = scipy.io.loadmat(path)
        assert read(path) == cells_of(np.where(variables["W"], variables["M"], np.nan).tolist())
