import logging

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.preprocessing import scale

import r2rils_dist as rd
from r2rils_dist._features import Encoding, encode_more, read_features
from r2rils_dist._ids import Ids

N = 120
KNOWN, LINES = Ids.range(N), np.arange(N)
TAGS = [f"k{k % 4} t{k % 5} t{(k + 1 + k // 60) % 5}" for k in range(N)]


def read(cells, known=KNOWN, **options):
    return read_features(pd.DataFrame(cells).rename_axis("item"), "col", known, **options)


def dense(cells, **options):
    return read(cells, **options).encoded(KNOWN.array)


@pytest.mark.parametrize("name", ["aisle_id", "AisleID", "zip code", "occupation", "shelf:token"])
@pytest.mark.parametrize("kind", [int, float, str])
def test_whole_numbers_under_the_name_of_a_code_are_categories(name, kind):
    expected = scale(pd.get_dummies(LINES % 6).to_numpy(float))
    assert np.allclose(dense({name: (LINES % 6).astype(kind)}), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["paid", "age", "n_category", "items per brand", "brand_id:float"])
def test_other_whole_numbers_are_amounts(name):
    assert read({name: LINES % 6}).width == 1


def test_a_code_is_the_same_label_as_an_integer_and_as_a_float():
    features = read({"shop_id": 10**12 * (LINES % 3)})
    later = encode_more(features.encoding, {"item": [500, 501], "shop_id": [2e12, np.nan]}, "col", KNOWN)
    assert np.array_equal(later.encoded([500, 501]), [features.encoded([2])[0], np.zeros(3)])


def test_codes_never_make_a_table_unusable():
    assert read({"tmdb_id": LINES + 7, "age": LINES % 9}).encoding.names == ["age"]
    assert read({"tmdb_id": LINES + 7}).encoding.names == ["tmdb_id"]
    lines = np.arange(3300)
    codes = np.where(lines < 3000, lines // 2, 1499)
    names = read({"brand_id": codes, "age": lines % 9}, Ids.range(3300)).encoding.names
    assert len(names) == 1024
    assert {"age", "brand_id=1499"} <= set(names)


@pytest.mark.parametrize("name", ["tags", "tags:token_seq"])
def test_labels_between_spaces_are_those_between_bars(name):
    assert np.array_equal(dense({name: TAGS}), dense({name: [tags.replace(" ", "|") for tags in TAGS]}))


def test_names_and_prose_are_not_split_at_spaces():
    cities = ["New York", "New Delhi", "San Juan", "San Diego"] * (N // 4)
    features = read({"city": cities, "plot": [f"a tale of w{k} and w{k // 2}" for k in range(N)]})
    assert features.encoding.names == [f"city={city}" for city in sorted(set(cities))]


@pytest.mark.parametrize(
    ("given", "empty", "sign"), [(1.0, np.nan, 1), (True, None, 1), ("x", "", 1), ("no", None, -1)]
)
def test_one_value_among_empty_cells_is_a_flag(given, empty, sign):
    features = read({"member": [given if k % 3 == 0 else empty for k in range(N)]})
    expected = sign * scale(1.0 * (LINES % 3 == 0))
    assert np.allclose(features.encoded(KNOWN.array)[:, 0], expected, atol=1e-5)
    encoding = Encoding.from_json(features.encoding.to_json())
    later = encode_more(encoding, {"item": [500, 501], "member": [given, empty]}, "col", KNOWN)
    assert np.array_equal(later.encoded([500, 501]), features.encoded([0, 1]))


@pytest.mark.parametrize(
    "columns",
    [
        {"shelf": "category", "size_code": "number", "junk": "skip", ...: "auto"},
        ["shelf:category", "size_code:number", "junk:skip", "..."],
        "shelf:category, size_code:number, a:b",
    ],
)
def test_the_user_overrules_and_the_log_says_how_each_column_was_read(columns, caplog):
    table = {"shelf": LINES % 3, "size_code": LINES % 5, "junk": LINES % 7, "a:b": TAGS}
    with caplog.at_level(logging.INFO):
        assert read(table, columns=columns).width == 3 + 1 + 9
    assert "'shelf' as 3 categories; 'size_code' as a number; 'a:b' as 9 labels between spaces" in caplog.text


def test_each_kind_can_be_asked_for():
    days = pd.date_range("2020", periods=N)
    as_digits = {"day": days.strftime("%Y%m%d").astype(int)}
    assert np.allclose(dense(as_digits, columns="day:date"), dense({"day": days}))
    assert read({"tags": TAGS}, columns="tags:category").width == len(set(TAGS))
    assert read({"to": ["a b", "c d"] * (N // 2)}, columns="to:labels").width == 4
    assert np.allclose(dense({"n": LINES % 3}, columns="n:flag"), dense({"n": LINES % 3 > 0}))
    matrix = sparse.csr_array(np.column_stack([LINES % 3, LINES % 4]))
    found = read_features(matrix, "col", KNOWN, columns={0: "flag", 1: "category"}).encoded(KNOWN.array)
    assert np.allclose(found, dense({"a": LINES % 3 > 0, "b_id": LINES % 4}), atol=1e-6)


def test_a_kind_that_does_not_exist_or_does_not_fit_is_named():
    for columns in "tags:colour", {"tags": int}:
        with pytest.raises(rd.InputError, match=r"col_feature_columns gives 'tags' the kind .* category"):
            read({"tags": TAGS}, columns=columns)
    with pytest.warns(rd.DataWarning, match="'tags' .* read as number, but it holds no numbers"):
        read({"tags": TAGS, "age": LINES}, columns="tags:number,age")


def test_a_job_that_began_with_the_literal_reading_keeps_it():
    table = {"aisle_id": LINES % 6, "tags": TAGS, "member": np.where(LINES % 2, 1, np.nan)}
    released = "41 features (digest eab9bc1f4456e297)"  # the identity that release 0.2 gave this table
    assert read(table, saved=released).identity == released != read(table).identity
    assert read(table, saved=read(table).identity).identity == read(table).identity


def test_the_ids_of_a_file_may_be_in_any_column(tmp_path, caplog):
    table = pd.DataFrame({"colour": ["red", "blue"] * (N // 2), "item": LINES[::-1], "price": LINES / 7})
    expected = read_features(table.set_index("item"), "col", KNOWN).encoded(KNOWN.array)
    table.to_csv(tmp_path / "items.csv", index=False)
    with caplog.at_level(logging.INFO):
        features = read_features(tmp_path / "items.csv", "col", KNOWN)
    assert "taken from its column 'item'" in caplog.text
    assert np.allclose(features.encoded(KNOWN.array), expected, atol=1e-6)
    assert encode_more(features.encoding, tmp_path / "items.csv", "col", KNOWN).digest == features.digest


@pytest.mark.parametrize(
    ("place", "line", "words"),
    [(N + 1, "Total,,99.5", "a total"), (50, "item,colour,price", "header"), (1, "no.,name,EUR", "header")],
)
def test_a_total_or_a_second_header_is_no_id(tmp_path, place, line, words):
    lines = ["item,colour,price", *(f"{k},{'rb'[k % 2]},{k / 8}" for k in range(N))]
    (tmp_path / "clean.csv").write_text("\n".join(lines))
    (tmp_path / "odd.csv").write_text("\n".join([*lines[:place], line, *lines[place:]]))
    with pytest.warns(rd.DataWarning, match=words):
        features = read_features(tmp_path / "odd.csv", "col", KNOWN)
    assert features.digest == read_features(tmp_path / "clean.csv", "col", KNOWN).digest


def test_an_id_with_entries_is_never_taken_for_a_total():
    ids = ["a", "b", "Total"]
    assert len(read_features({"item": ids, "price": [1, 2, 3]}, "col", Ids(ids)).ids) == 3


def test_a_very_wide_table_is_refused_by_its_names_unless_columns_are_chosen():
    table = pd.DataFrame(np.eye(N, 50_000, 49_990, np.int8)).add_prefix("g").rename_axis("item")
    with pytest.raises(rd.InputError, match="49,999 features or more"):
        read_features(table, "col", KNOWN)
    assert read_features(table, "col", KNOWN, columns="g49995").encoding.names == ["g49995"]
