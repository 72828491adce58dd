import logging
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.preprocessing import MultiLabelBinarizer, OneHotEncoder, scale

import r2rils_dist as rd
from r2rils_dist._features import Encoding, encode_more, read_features
from r2rils_dist._ids import Ids

N = 120
KNOWN = Ids(np.arange(N) * 2 + 1)


def films():
    rng = np.random.default_rng(0)
    genres = ["|".join(rng.choice(list("ABCDE"), rng.integers(1, 4), replace=False)) for _ in range(N)]
    columns = {
        "title": [f"Film, The ({k})" for k in range(N)],
        "budget": rng.uniform(1e6, 9e6, N).round(),
        "colour": rng.random(N) < 0.6,
        "released": pd.Timestamp("1990-01-01") + pd.to_timedelta(rng.integers(9000, size=N), "D"),
        "country": rng.choice(["Chile", "Japan", "Kenya"], N),
        "genres": genres,
    }
    return pd.DataFrame(columns, pd.Index(KNOWN.to_numpy(), name="film"))


def encoded(table, known=KNOWN, **options):
    return read_features(table, "col", known, **options).encoded(known.array)


def more(encoding, table, side):
    return encode_more(encoding, table, side, KNOWN)


def one(cells):
    return encoded(pd.DataFrame({"x": cells}, KNOWN.to_numpy()))


def test_the_encoding_is_scikit_learns_standardised(caplog):
    table = films()
    with caplog.at_level(logging.INFO):
        features = read_features(table, "col", KNOWN)
    expected = np.column_stack(
        [
            table["budget"],
            table["colour"],
            table["released"].astype("int64"),
            OneHotEncoder().fit_transform(table[["country"]]).toarray(),
            MultiLabelBinarizer().fit_transform(table["genres"].str.split("|")),
        ]
    )
    found = features.encoded(KNOWN.array)
    assert (found.dtype, features.width, features.encoding.names[3]) == (np.float32, 11, "country=Chile")
    assert np.allclose(found, scale(expected), atol=1e-5)
    assert "'title' is free text" in caplog.text


def saved(write, suffix):
    def form(table, folder):
        write(table, folder / f"films.{suffix}")
        return folder / f"films.{suffix}"

    return form


def with_lists(table):
    return table.assign(genres=table["genres"].str.split("|"))


FORMS = {
    "shuffled": lambda t, _: t.sample(frac=1, random_state=0),
    "ids as text": lambda t, _: t.set_axis(t.index.astype(str)),
    "ids in a column": lambda t, _: t.reset_index(),
    "ids in a later column": lambda t, _: t.assign(film=t.index).reset_index(drop=True),
    "nullable types": lambda t, _: t.convert_dtypes().astype({"country": "category"}),
    "objects": lambda t, _: t.astype(object),
    "other units": lambda t, _: t.assign(budget=t["budget"] * 1e290 + 1e297),
    "amounts": lambda t, _: t.assign(budget=t["budget"].map("${:,.2f}".format)),
    "lists": lambda t, _: with_lists(t),
    "commas": lambda t, _: t.assign(genres=t["genres"].str.replace("|", ", ")),
    "day first": lambda t, _: t.assign(released=t["released"].dt.strftime("%d/%m/%Y")),
    "dictionary": lambda t, _: t.reset_index().to_dict("list"),
    "arrow": lambda t, _: pa.table(t),
    "polars": lambda t, _: pl.from_pandas(with_lists(t).reset_index()).cast({"country": pl.Categorical}),
    "csv": saved(lambda t, path: with_lists(t).to_csv(path), "csv"),
    "european csv": saved(lambda t, path: t.to_csv(path, sep=";", decimal=",", encoding="utf-16"), "csv"),
    "parquet": saved(lambda t, path: t.to_parquet(path), "parquet"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_features(tmp_path, form):
    table, plain = FORMS[form](films(), tmp_path), read_features(films(), "col", KNOWN)
    features = read_features(table, "col", KNOWN)
    expected = plain.encoded(KNOWN.array)
    assert np.allclose(features.encoded(KNOWN.array), expected, atol=1e-5)
    again = Encoding.from_json(features.encoding.to_json())
    assert again == features.encoding
    assert more(again, table, "col").digest == features.digest
    if form not in ("other units", "commas", "day first"):
        assert np.allclose(more(plain.encoding, table, "col").encoded(KNOWN.array), expected, atol=1e-5)


def test_the_digest_sees_a_cell_and_not_the_order():
    def digest(table):
        return read_features(table, "col", KNOWN).digest

    table = films()
    swapped = table.assign(country=table["country"].to_numpy()[::-1])
    assert digest(table) == digest(table[::-1]) != digest(swapped)


def test_ids_without_entries_are_encoded_but_set_no_scale():
    table, known = films(), Ids(KNOWN.array[:80])
    features = pickle.loads(pickle.dumps(read_features(table, "col", known)))
    assert len(features.ids) == N
    assert np.array_equal(features.encoded(known.array), encoded(table[:80], known))
    assert features.encoded(pa.array([2, 239, 1000])).any(axis=1).tolist() == [False, True, False]


def test_a_missing_cell_and_an_unseen_category_are_the_mean():
    encoding = read_features(films(), "col", KNOWN).encoding
    new = films()[:3].assign(
        budget=[np.nan, np.inf, None],
        colour=None,
        released=pd.NaT,
        country=[None, "Peru", ""],
        genres=[None, "Z|A", "A"],
    )
    found = more(encoding, new.set_axis(["x", "y", "z"]), "col").encoded(pa.array(["x", "y", "z"]))
    assert not found[0].any()
    assert not found[:, :6].any()
    assert np.array_equal(found[1], found[2])
    assert (found[2, 6:] > 0).tolist() == [True, False, False, False, False]


def test_outliers_do_not_flatten_a_column():
    values = np.random.default_rng(0).standard_normal(N)
    found = one(np.r_[1e300, -999999, values[2:]])[:, 0]
    assert np.corrcoef(found[2:], values[2:])[0, 1] == pytest.approx(1)
    assert found[2:].std() > 0.7


@pytest.mark.parametrize("values", [(0, 1e9), (False, True), ("common", "rare")])
def test_a_rare_value_is_centred_and_not_blown_up(values):
    found = one([values[k < 2] for k in range(N)])
    assert np.abs(found.mean(0)).max() < 1e-6
    assert np.abs(found).max() == pytest.approx(6)


def test_stray_words_among_numbers_are_missing_and_postcodes_are_labels():
    assert np.array_equal(one(["unknown", "n/a", *range(N - 2)]), one([np.nan, np.nan, *range(N - 2)]))
    assert one(["01234", "90210", "10001"] * (N // 3)).shape == (N, 3)


def test_bins_are_categories_and_a_label_that_all_have_says_nothing():
    bins = pd.cut(np.arange(N), 3)
    assert np.allclose(one(bins), scale(pd.get_dummies(bins).to_numpy(float)))
    assert one(["film|new", "film"] * (N // 2))[:2].tolist() == [[0, 1], [0, -1]]


def test_embeddings_as_columns_lists_text_or_a_matrix():
    vectors = np.random.default_rng(0).standard_normal((N, 40)).round(4)
    expected, ids = scale(vectors), KNOWN.to_numpy()
    for cells in (list(vectors), [str(v.tolist()) for v in vectors], [str(v) for v in vectors]):
        assert np.allclose(one(cells), expected, atol=1e-5)
    for table in (pd.DataFrame(vectors, ids), vectors, (ids[::-1], vectors[::-1])):
        assert np.allclose(encoded(table), expected, atol=1e-5)

    encoding = read_features(pd.DataFrame({"x": list(vectors)}, ids), "col", KNOWN).encoding
    found = more(encoding, {"id": [0, 2], "x": [None, vectors[5]]}, "col").encoded(pa.array([0, 2]))
    assert np.allclose(found, [np.zeros(40), expected[5]], atol=1e-5)
    assert not more(encoding, {"id": [0], "x": [None]}, "col").encoded(pa.array([0])).any()
    with pytest.raises(rd.InputError, match="lists of 40 numbers"):
        more(encoding, {"id": [0], "x": [np.ones(50)]}, "col")


def test_a_sparse_matrix_goes_by_position_and_stays_sparse():
    matrix, known = sparse.csr_array(sparse.random(N, 60, 0.05, random_state=0)), Ids.range(N - 10)
    features, dense = (read_features(table, "row", known) for table in (matrix, matrix.toarray()))
    every = pa.array(np.arange(N + 1))
    assert np.allclose(features.encoded(every), dense.encoded(every), atol=1e-5)
    assert features.nbytes < dense.nbytes / 4
    for table, new in (sparse.vstack([matrix, matrix[:1]]), N), ((["new"], matrix[:1]), "new"):
        found = more(features.encoding, table, "row").encoded(pa.array([new]))
        assert np.array_equal(found, features.encoded(pa.array([0])))
    with pytest.raises(rd.InputError, match="does not say whose"):
        more(features.encoding, matrix[:1], "row")


def test_times_as_ids_match_however_they_are_spelled():
    times = pd.date_range("2024-01-01", periods=N, freq="12h")
    table = films().set_axis(times.strftime("%Y-%m-%d %H:%M:%S"))
    assert np.array_equal(encoded(table, Ids(pa.array(times))), encoded(films()))


def test_columns_are_chosen_by_name():
    assert np.array_equal(encoded(films(), columns="genres, budget"), encoded(films()[["budget", "genres"]]))


def test_few_matching_ids_are_remarked_on():
    with pytest.warns(rd.DataWarning, match="Only 8 of the 120 ids"):
        encoded(films()[:8])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (films().set_axis(np.arange(N) * 2), {}, r"Only 0 of the 120 .*\[0, 2, 4\].*\[1, 3, 5\]"),
        (pd.concat([films(), films()[3:4]]), {}, "the id 7 twice"),
        (films().rename({3: np.nan}), {}, "record 2 is missing"),
        (films()[["title"]].assign(kind="film", one=1), {}, "no column that can be used: 'title' is free"),
        (films().rename(columns={"title": "budget"}), {}, "two columns named 'budget'"),
        (films(), {"columns": ["genre"]}, "no column 'genre'. Choose among 'title'"),
        (np.ones((N, 1025)), {}, "1,025 features or more, and the limit is 1,024"),
        ({"id": KNOWN.array, "tags": [range(k, 1100 + k % 2, 30) for k in range(N)]}, {}, "from 'tags'"),
        (np.ones((N - 1, 2)), {}, "119 rows, which go by position"),
        (([1, 3], np.ones((3, 2))), {}, "2 ids for 3 rows"),
        (np.ones(N), {}, "cannot be read from"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(table, options, message):
    with pytest.raises(rd.InputError, match=message):
        encoded(table, **options)


def test_a_later_table_must_be_like_the_fitted_one():
    encoding = read_features(films(), "col", KNOWN).encoding
    with pytest.raises(rd.InputError, match=r"lacks 1 of the columns .* 'budget'"):
        more(encoding, films().drop(columns="budget"), "col")
    with pytest.raises(rd.InputError, match=r"has no ids.*'film'"):
        more(encoding, films().reset_index(drop=True), "col")
    with pytest.warns(rd.DataWarning, match=r"should hold numbers.*'high'"):
        more(encoding, films().assign(budget="high"), "col")


def test_the_movielens_table_works_as_it_is(public_data):
    path = public_data / "ml-latest-small" / "movies.csv"
    table = pd.read_csv(path)
    features = read_features(path, "col", Ids(table.iloc[:, 0]))
    assert features.encoding.names == [f"genres={g}" for g in table["genres"].str.get_dummies("|")]
    assert read_features(table, "col", features.ids).digest == features.digest
