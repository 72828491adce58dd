"""Files that are easily taken for something else. Each cure that a message names is applied."""

import io
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from r2rils_dist import DataWarning, InputError
from tests.readers.helpers import cells_of, cures, interactions, lines, read, read_all

RATINGS = [(k // 5, 3 * k % 11, 0.5 + k % 9 / 2) for k in range(60)]
MATRIX = np.where(np.arange(120).reshape(20, 6) % 7 < 2, np.nan, np.arange(120).reshape(20, 6) % 11 / 4)


def refusal(source, match, **options):
    with pytest.raises(InputError, match=match) as caught:
        read(source, **options)
    return caught.value


def labelled(row_ids, matrix=MATRIX):
    return [(row_ids[i], "abcdef"[j], value) for i, j, value in cells_of(matrix)]


@pytest.mark.parametrize("form", ["{}::{}::{}::4::90210", "{},{},{}"])
def test_a_table_of_users(write, form):
    path = write(lines(form, [(k, "FM"[k % 3 % 2], 18 + k % 9) for k in range(1, 41)]))
    for reader in read, interactions:
        with pytest.warns(DataWarning, match="no row id comes twice.*table of users"):
            reader(path)
    assert len(read(path, columns="1,2,3")) == 40


def test_one_rating_of_each_user_is_no_table_of_users(write):
    assert len(read(write(lines("{}::{}::{}::978300760", [(k, k % 4, 1 + k % 5) for k in range(40)])))) == 40


def test_a_table_of_items(write):
    path = write("movieId,title,genres\n" + lines("{0},Film {0},Drama|War", [(k,) for k in range(20)]))
    for skip in False, True:
        assert not cures(refusal(path, "'genres' holds no numbers.*no table of ratings", skip_bad_lines=skip))


def test_unrelated_files_in_a_folder(write):
    ratings = write(lines("{} {} {}", RATINGS), "set/ratings.txt")
    trust = write(lines("{} {} 1", [(k, 50 + k) for k in range(12)]), "set/trust.txt")
    with pytest.warns(DataWarning, match=r"ratings\.txt and .*trust\.txt"):
        read(ratings.parent)
    assert len(read([ratings, trust])) == 72
    write(lines("{} {} 1", RATINGS[::4]), "set/trust.txt")
    refusal(ratings.parent, r"ratings\.txt and .*trust\.txt seem to be different tables.*Pick one")
    assert read(ratings.parent / "ratings*.txt") == RATINGS


@pytest.mark.parametrize("names", [("xaa", "xab"), ("ratings_eu.txt", "ratings_us.txt")])
def test_parts_of_one_table_are_not_doubted(write, names):
    write(lines(entries=RATINGS[30:]), f"set/{names[1]}")
    assert read(write(lines(entries=RATINGS[:30]), f"set/{names[0]}").parent) == RATINGS


def test_a_second_column_of_labels(write):
    genes = [f"G{k}" for k in range(20)]
    frame = pd.DataFrame(MATRIX, pd.Index(genes, name="gene"), list("abcdef"))
    frame.insert(0, "symbol", [f"s{k}" for k in range(20)])
    frame["remark"] = ["good", "poor"] * 10
    for source in write(frame.to_csv()), write(frame.to_parquet(), "p"), frame, frame.reset_index():
        (cure,) = cures(refusal(source, "'symbol' holds no numbers", layout="wide"))
        assert read(source, layout="wide", **cure) == labelled(genes)


def test_date_and_time_as_the_row_id_with_trailing_separators(write):
    times = [(f"0{1 + k // 10}/03/2020", f"{k % 10:02}.00.00") for k in range(20)]
    frame = pd.DataFrame(MATRIX, pd.MultiIndex.from_tuples(times, names=["Date", "Time"]), list("abcdef"))
    path = write(frame.to_csv(sep=";", decimal=",", na_rep="-200").replace("\n", ";;\n") + ";;;;;;;;;\n")
    (cure,) = cures(refusal(path, "'Time'", layout="wide", missing=-200))
    assert read(path, layout="wide", missing=-200, **cure) == labelled([" ".join(time) for time in times])


@pytest.mark.parametrize("header", ["", "user,item,rating\n", "user,item,rating,,,\n"])
def test_several_trailing_separators(write, header):
    assert read(write(header + lines("{},{},{},,,", RATINGS))) == RATINGS


def test_an_id_that_a_spreadsheet_spoilt_is_a_bad_line(write):
    path = write(lines("{};{};{}", [*RATINGS[:30], (8, "9,78123E+12", 4), *RATINGS[30:]]))
    (cure,) = cures(refusal(path, "line 31: an id has lost digits"))
    assert read_all(path, **cure)[:3] == (RATINGS, 0, 1)


@pytest.mark.parametrize("name", ["Dvořák", "Čapek", "Petőfi", "Gdańsk", "Ştefan", "Kočka"])
def test_windows_1250(write, name):
    path = write(f"user,item,rating\nann,{name},4\n".encode("cp1250"))
    with pytest.warns(DataWarning, match=name) as caught:
        read(path)
    assert read(path, **cures(caught[0].message)[0]) == [("ann", name, 4)]


def test_plainly_western_text_is_not_doubted(write):
    names = ["Amélie", "Müller", "Muñoz", "São", "Håkan", "Molière", "forêt", "£5"]
    path = write(lines(entries=[("ann", name, 4) for name in names]).encode("cp1252"))
    assert [col for _, col, _ in read(path)] == names


def test_utf8_field_names_in_npy(write):
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of the format's version
        np.save(buffer, np.array(RATINGS, [("評価者", int), ("作品", int), ("点", float)]))
    assert read(write(buffer.getvalue()), columns="評価者,作品,点") == RATINGS


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1, 21, name="user"),
        pd.RangeIndex(100, 0, -5),
        pd.RangeIndex(0, 40, 2, name="k"),
        pd.Index([3, 1, 0, 2, *range(19, 3, -1)], name="k"),
    ],
    ids=range(4),
)
def test_the_index_of_a_wide_frame_in_parquet(write, tmp_path, index):
    frame = pd.DataFrame(MATRIX, index, list("abcdef"))
    table = pa.Table.from_pandas(frame)
    write(frame.iloc[:12].to_parquet(), "halves/1")
    write(frame.iloc[12:].to_parquet(), "halves/2")
    pyarrow.dataset.write_dataset(
        table, tmp_path / "cut", format="parquet", max_rows_per_file=8, max_rows_per_group=3
    )
    for source in write(frame.to_parquet(row_group_size=3)), table, tmp_path / "halves", tmp_path / "cut":
        assert read(source, layout="wide") == labelled(index)


def test_a_range_index_among_the_columns_of_triplets(write):
    frame = pd.DataFrame({"item": [7, 8, 7], "rating": [4.5, 3, 1]}, pd.RangeIndex(1, 6, 2, name="user"))
    for source in write(frame.to_parquet(row_group_size=2)), pa.Table.from_pandas(frame):
        assert read(source) == [(1, 7, 4.5), (3, 8, 3), (5, 7, 1)]
    long = pd.DataFrame(RATINGS, pd.RangeIndex(5, 65, name="line"), ["a", "b", "c"])
    assert read(write(long.to_parquet())) == read(write(long.to_parquet()), columns="1,2,3") == RATINGS


def test_a_range_index_that_does_not_fit(write, tmp_path):
    frame = pd.DataFrame(MATRIX, pd.RangeIndex(1, 21), list("abcdef"))
    pq.write_table(pa.Table.from_pandas(frame).slice(5), tmp_path / "cut")
    with pytest.warns(DataWarning, match="index=True"):
        assert read(tmp_path / "cut") == labelled(range(15), MATRIX[5:])
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=True).slice(5), tmp_path / "cut")
    assert read(tmp_path / "cut") == labelled(range(6, 21), MATRIX[5:])
    write(frame.to_parquet(), "twice/1")
    refusal(write(frame.to_parquet(), "twice/2").parent, "without row ids")
