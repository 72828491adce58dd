"""``candidates`` and ``exclude`` against a plain sort, and arguments of the wrong type."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import r2rils_dist as rd
from r2rils_dist._model import rated, rows
from r2rils_dist._model.rank import filters, recommend, relevant
from tests.model.helpers import assert_same, brute_force, known, texts
from tests.model.test_ranking import figures, held_out


@pytest.fixture(scope="module")
def case():
    return known(texts("user", 40), 35)


def some_pairs(case, share, seed=0):
    i, j = np.nonzero(np.random.default_rng(seed).random(case.scores.shape) < share)
    pairs = pd.DataFrame({"row": case.scores.index[i], "col": case.scores.columns[j]})
    return pd.concat([pairs, pairs[:3]]).sample(frac=1, random_state=0)


def expected_lists(case, asked, k, allowed=None, barred=None):
    out = [case.entries, barred]
    if allowed is not None:
        every = pd.MultiIndex.from_product([case.scores.index, case.scores.columns], names=["row", "col"])
        out.append(every.difference(pd.MultiIndex.from_frame(allowed)).to_frame(index=False))
    return brute_force(case.scores, pd.concat(out), asked, k)


def in_file(pairs, path):
    pairs.to_parquet(path / "pairs.parquet")
    return path / "pairs.parquet"


FORMS = {
    "dictionary": lambda pairs, _: pairs.groupby("row").col.agg(list).to_dict(),
    "dictionary of arrays": lambda pairs, _: {row: some.col.to_numpy() for row, some in pairs.groupby("row")},
    "series of sets": lambda pairs, _: pairs.groupby("row").col.agg(set),
    "frame": lambda pairs, _: pairs,
    "frame with zeros": lambda pairs, _: pairs.assign(clicked=0)[["col", "row", "clicked"]],
    "arrow": lambda pairs, _: pa.Table.from_pandas(pairs, preserve_index=False),
    "path": in_file,
    "text path": lambda pairs, path: str(in_file(pairs, path)),
    "store": lambda pairs, path: rd.ingest(
        pairs.assign(value=0.0), path / "s", duplicates="last", client=False
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_row_has_its_own_candidates_and_exclusions(case, form, tmp_path):
    pairs, asked = some_pairs(case, 0.1), case.scores.index
    given = FORMS[form](pairs, tmp_path)
    assert_same(case.model.recommend(asked, 3, candidates=given), expected_lists(case, asked, 3, pairs))
    assert_same(case.model.recommend(asked, 3, exclude=given), expected_lists(case, asked, 3, None, pairs))


@pytest.mark.parametrize("shape", [(300, 30), (30, 70)])
def test_many_pairs_go_through_a_store_in_small_tasks(shape, monkeypatch, tmp_path):
    for module, name in [
        (filters, "_HELD_PAIRS"),
        (recommend, "_TASK_ENTRIES"),
        (recommend, "_SPAN_ENTRIES"),
        (rows, "TURNED_ENTRIES"),
        (rated, "HELD_BYTES"),
    ]:
        monkeypatch.setattr(module, name, 150)
    case = known(*shape)
    allowed, barred = some_pairs(case, 0.4), some_pairs(case, 0.3, seed=1)
    for asked in case.model.row_factors.index, np.random.default_rng(0).choice(case.scores.index, 40):
        out = tmp_path / "top.parquet"
        case.model.write_recommendations(
            out, rows=asked, k=4, candidates=allowed, exclude=barred, overwrite=True
        )
        assert_same(pd.read_parquet(out), expected_lists(case, asked, 4, allowed, barred))
    few = case.scores.columns[:9]  # for many rows, these get a catalogue of their own
    expected = brute_force(case.scores, case.entries, case.scores.index, 4, few[2:])
    assert_same(case.model.recommend(case.scores.index, 4, candidates=few, exclude=few[:2]), expected)


def test_ids_for_all_rows_combine_with_pairs_and_hold_for_unknown_rows(case):
    best = case.model.recommend("nobody", 4).col.tolist()
    assert case.model.recommend("nobody", 3, exclude=best[0]).col.tolist() == best[1:]
    assert case.model.recommend("nobody", 3, exclude={"nobody": best[0], "NA": []}).col.tolist() == best[1:]
    found = case.model.recommend(["nobody", "NA"], candidates={"nobody": best}, exclude=best[1:3])
    assert found.col.tolist() == best[::3]
    assert case.model.recommend("nobody", 4).col.tolist() == best


def test_no_pairs_exclude_nothing_and_allow_nothing(case, tmp_path):
    (tmp_path / "none.csv").write_text("user,item\n")
    for nothing in {}, case.entries[["row", "col"]][:0], tmp_path / "none.csv":
        assert case.model.recommend(exclude=nothing).equals(case.model.recommend())
        assert case.model.recommend(candidates=nothing).empty


def test_a_sparse_matrix_holds_pairs():
    case = known(np.arange(12), np.arange(9))
    marks = np.random.default_rng(0).random((12, 9)) < 0.3
    pairs = pd.DataFrame(np.argwhere(marks), columns=["row", "col"])
    found = case.model.recommend(exclude=sparse.csr_array(marks))
    assert_same(found, expected_lists(case, range(12), 10, None, pairs))


def test_filters_that_match_nothing_warn(case):
    with pytest.warns(rd.DataWarning, match="1 of 1 candidate column ids"):
        assert case.model.recommend("NA", candidates="in stock").empty
    with pytest.warns(rd.DataWarning, match="excluded (row|column) ids are unknown.*swapped"):
        case.model.recommend("NA", exclude=case.entries[["col", "row"]].set_axis(["a", "b"], axis=1))


@pytest.mark.parametrize("shape", [(60, 30), (25, 70)])
def test_the_evaluation_scores_the_filtered_lists_on_the_entries_that_are_left(shape, monkeypatch):
    monkeypatch.setattr(relevant, "SLICE_ENTRIES", 100)
    case = known(*shape)
    test, allowed, barred = held_out(case)[0], some_pairs(case, 0.6), some_pairs(case, 0.2, seed=2)
    cells = [set(zip(each.row, each.col, strict=True)) for each in (test, allowed, barred)]
    wanted = pd.DataFrame(cells[0] & cells[1] - cells[2], columns=["row", "col"]).groupby("row").col.agg(set)
    lists = expected_lists(case, wanted.index, 3, allowed, barred).groupby("row").col.agg(set)
    found = case.model.evaluate_ranking(test, 3, candidates=allowed, exclude=barred)
    assert found.rows == len(wanted)
    assert found.recall == pytest.approx(np.mean([len(lists[i] & w) / len(w) for i, w in wanted.items()]))
    gone, rest = case.scores.columns[:9], case.scores.columns[9:]
    assert case.model.evaluate_ranking(test, exclude=gone) == case.model.evaluate_ranking(
        test, candidates=rest
    )


def test_repeats_get_a_warning_or_compete(case):
    test = pd.concat([held_out(case)[0], case.entries.groupby("row").head(2)])
    with pytest.warns(rd.DataWarning, match=f"80 of the {len(test)} .* exclude_rated=False"):
        assert case.model.evaluate_ranking(test).history is None
    found = case.model.evaluate_ranking(test, 5, exclude_rated=False)
    wanted = test.groupby("row").col.agg(set)
    lists = brute_force(case.scores, test[:0], wanted.index, 5).groupby("row").col.agg(set)
    assert found.recall == pytest.approx(np.mean([len(lists[i] & w) / len(w) for i, w in wanted.items()]))
    assert found.repeats == 80 / len(test)
    assert case.model.evaluate_ranking(test, exclude=case.entries) == case.model.evaluate_ranking(test[:-80])
    assert figures(case.model.evaluate_ranking(case.entries, 35, exclude_rated=False).history)[:2] == (
        pytest.approx((1, 1))
    )


def test_similar_rows_are_by_the_cosine_of_their_factors(case):
    from sklearn.metrics.pairwise import cosine_similarity

    ids = case.scores.index
    cosines = pd.DataFrame(cosine_similarity(case.factors.P), ids, ids)
    expected = brute_force(cosines, pd.DataFrame({"row": ids, "col": ids}), ids[:9], 4, ids[5:])
    found = case.model.similar(ids=ids[:9], k=4, side="rows", candidates=ids[5:])
    assert_same(found, expected.set_axis(["row", "similar", "score"], axis=1))


FRAME = pd.DataFrame({"row": ["NA", "007"], "col": [-20, -7], "value": [1.0, 2.0]})


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("recommend", {"exclude_rated": [-20, -7]}, "give them as exclude"),
        ("recommend", {"exclude_rated": -20}, "True or False"),
        ("recommend", {"exclude_rated": "false"}, "True or False"),
        ("recommend", {"neighbors": 50}, "True or False"),
        ("recommend", {"rows": FRAME}, "not this DataFrame"),
        ("recommend", {"rows": {"NA": 3}}, "not this dict"),
        ("recommend", {"rows": slice(5)}, "not this slice"),
        ("recommend", {"rows": "users.csv"}, "looks like a file"),
        ("recommend", {"rows": Path("users")}, "looks like a file"),
        ("recommend", {"rows": np.ones(40, bool)}, "with the mask"),
        ("recommend", {"exclude": True}, "not True or False"),
        ("recommend", {"exclude": "missing.csv"}, "exclude as pairs.*missing.csv"),
        ("recommend", {"exclude": io.StringIO("7")}, "not this StringIO"),
        ("recommend", {"candidates": len}, "flat list of ids"),
        ("recommend", {"candidates": [[-20, -7], [6, 19]]}, "give a dictionary"),
        ("recommend", {"candidates": np.array([[-20, -7], [6, 19]])}, "give a dictionary"),
        ("recommend", {"candidates": {"NA": {-20: 1.0}}}, r"candidates\['NA'\] takes"),
        ("recommend", {"candidates": {"NA": None}}, "is missing"),
        ("recommend", {"candidates": {"row": ["NA"], "col": [-20]}}, "make a frame"),
        ("recommend", {"candidates": {-20: True, -7: False}}, "not True or False"),
        ("write_recommendations", {"path": "top.csv", "overwrite": "no"}, "True or False"),
        ("write_recommendations", {"path": "top.csv", "storage_options": "key"}, "dictionary"),
        ("evaluate_ranking", {"test": FRAME, "threshold": True}, "must be a number"),
        ("evaluate", {"test": FRAME, "clip": (1, 5)}, "True or False"),
        ("predict", {"rows": FRAME, "return_std": "no"}, "True or False"),
        ("predict", {"rows": FRAME, "cols": [-20, -7, 6]}, "not this DataFrame"),
        ("predict", {"rows": {"NA", "007"}, "cols": [-20, -7]}, "no order"),
        ("similar", {"cols": "NA"}, 'side="rows"'),
        ("similar", {"side": "users"}, "side must be"),
        ("similar", {"candidates": {-20: [-7]}}, "not this dict"),
        ("similar", {"neighbors": True}, "no table"),
        ("fold_in", {"entries": FRAME, "side": 0}, "side must be"),
        ("svd", {"biases": "no"}, "True or False"),
        ("to_dask_array", {"chunks": "rows"}, "chunks must be"),
        ("plot", {"kind": ["search"]}, "kind must be"),
        ("save", {"path": "model", "overwrite": "no"}, "True or False"),
        ("save", {"path": 7}, "path"),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused(case, method, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rd.InputError, match=message):
        getattr(case.model, method)(**arguments)
    assert not list(tmp_path.iterdir())


def test_a_frame_of_one_column_is_ids(case):
    found = case.model.recommend(FRAME[["row"]], candidates=FRAME[["col"]], exclude_rated=False)
    assert found.equals(case.model.recommend(FRAME.row, candidates=FRAME.col, exclude_rated=0))
    assert len(found) == 4
