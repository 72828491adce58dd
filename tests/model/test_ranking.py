"""``evaluate_ranking`` against cases worked by hand, scikit-learn, and a plain sort of the dense scores."""

from dataclasses import astuple
from math import log2

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import ndcg_score

from r2rils_dist import DataWarning, InputError, ingest
from r2rils_dist._model import fitted_model
from r2rils_dist._model.rank import relevant
from r2rils_dist._solver.factors import Factors
from r2rils_dist._store import as_store

from .helpers import known, report, texts


def frame(*entries):
    return pd.DataFrame(entries, columns=["row", "col", "value"])


@pytest.fixture(scope="module")
def by_hand():
    """Every row likes the columns in the order 0, 1, 2, 3, 4. By popularity they go 4, 3, 0, 1, 2."""
    trained = [(0, 0), (0, 4), (1, 3), (1, 4), (2, 1), (3, 2), (4, 3), (4, 4)]
    matrix = as_store(frame(*((i, j, 1.0) for i, j in trained)), client=False)._matrix
    factors = Factors.unbiased(np.ones((5, 1)), np.arange(5.0, 0, -1)[:, None])
    return fitted_model(factors, matrix, report(1, 0), biases=False, clip=False)


def figures(ranking):
    return astuple(ranking)[:5]


def test_a_case_worked_by_hand(by_hand):
    # Row 0 gets 1, 2, 3, or by popularity 3, 1, 2. Row 1 gets 0, 1, 2 either way. Column 9 and row 7 are new.
    test = frame((0, 1, 5), (0, 3, 4), (1, 1, 4), (1, 9, 5), (1, 0, 3), (2, 0, 1), (7, 0, 5), (7, 1, 5))
    found = by_hand.evaluate_ranking(test, k=3, threshold=4)
    second, ideal = 1 / log2(3), 1 + 1 / log2(3)
    assert figures(found) == pytest.approx(
        ((1.5 + second) / ideal / 2, (1 + 1 / 2) / 2, (2 + 1) / 6, ((1 + 2 / 3) / 2 + 1 / 4) / 2, 4 / 5)
    )
    assert figures(found.popular) == pytest.approx(((1 + second / ideal) / 2, 3 / 4, 1 / 2, 5 / 8, 4 / 5))
    assert (found.rows, found.unknown, found.k) == (found.popular.rows, found.popular.unknown, 3) == (2, 1, 3)


def test_the_ideal_list_has_k_hits_at_most_and_a_list_may_be_short(by_hand):
    test = frame((0, 1, 1), (0, 2, 1), (0, 3, 1), (0, 3, 2))  # one pair comes twice
    assert figures(by_hand.evaluate_ranking(test, k=2)) == pytest.approx((1, 2 / 3, 1, 1, 2 / 5))
    assert figures(by_hand.evaluate_ranking(test, k=10)) == pytest.approx((1, 1, 3 / 10, 1, 3 / 5))


def test_candidates_narrow_the_lists_and_what_is_relevant(by_hand):
    found = by_hand.evaluate_ranking(frame((0, 1, 1), (0, 2, 1), (1, 0, 1)), k=1, candidates=[2, 3])
    assert (figures(found), figures(found.popular), found.rows) == ((1, 1, 1, 1, 0.5), (0, 0, 0, 0, 0.5), 1)


def test_a_threshold_meets_values_of_single_precision(by_hand):
    test = np.array([0, 0]), np.array([1, 2]), np.array([0.7, 0.1], np.float32)
    assert by_hand.evaluate_ranking(test, k=1, threshold=0.7).recall == 1


def held_out(case, seed=1):
    rng = np.random.default_rng(seed)
    trained = case.entries.pivot(index="row", columns="col", values="value").reindex_like(case.scores).notna()
    i, j = np.nonzero(~trained.to_numpy() & (rng.random(trained.shape) < 0.15))
    values = rng.integers(1, 6, len(i))
    test = pd.DataFrame({"row": trained.index[i], "col": trained.columns[j], "value": values})
    return test.sample(frac=1, random_state=seed), trained


@pytest.mark.parametrize(("rows", "cols"), [(70, 30), (25, 90), (texts("u", 40), texts("f", 35))])
@pytest.mark.parametrize("threshold", [None, 4])
def test_ndcg_is_scikit_learns_in_runs_of_any_size(rows, cols, threshold, monkeypatch):
    case = known(rows, cols)
    test, trained = held_out(case)
    values = test.pivot(index="row", columns="col", values="value").reindex_like(case.scores)
    gains = (values >= (threshold or 0)).to_numpy()
    some = gains.any(axis=1)
    order = case.model.col_factors.index.get_indexer(trained.columns)  # decides between equal counts
    popularity = np.broadcast_to(trained.sum().to_numpy() - order / 1000, gains.shape)

    found = case.model.evaluate_ranking(test, k=5, threshold=threshold)
    assert found.rows == some.sum()
    for ranking, scores in ((found, case.scores), (found.popular, popularity)):
        scores = np.where(trained, -1e9, scores)[some]
        top = np.argsort(-scores)[:, :5]
        hits = np.take_along_axis(gains[some], top, axis=1).sum(axis=1)
        assert ranking.ndcg == pytest.approx(ndcg_score(gains[some], scores, k=5))
        assert ranking.recall == pytest.approx(np.mean(hits / gains[some].sum(axis=1)))
        assert ranking.coverage == len(np.unique(top)) / gains.shape[1]

    monkeypatch.setattr(relevant, "SLICE_ENTRIES", 150)
    assert figures(case.model.evaluate_ranking(test, k=5, threshold=threshold)) == pytest.approx(
        figures(found)
    )


@pytest.mark.slow
def test_a_store_of_many_blocks_on_a_cluster(client, tmp_path, monkeypatch):
    case = known(300, 40)
    test, _ = held_out(case)
    expected = case.model.evaluate_ranking(test, client=False)
    store = ingest(test, tmp_path / "test", block_entries=600, client=False)
    monkeypatch.setattr("r2rils_dist._model.rank.recommend._TASK_ROWS", 32)
    found = case.model.evaluate_ranking(store, client=client)
    assert figures(found) + figures(found.popular) == pytest.approx(
        figures(expected) + figures(expected.popular)
    )


@pytest.mark.parametrize(
    ("test", "options", "message"),
    [
        (frame((0, 1, 3)), {"threshold": 4}, "highest value is 3"),
        (frame((0, 1, 3)), {"threshold": "4"}, "threshold must be a number"),
        (frame((0, 1, 3)), {"k": 0}, "k must be"),
        (frame((0, 1, 3)), {"candidates": [2]}, "Give candidates among"),
        (frame((8, 1, 3)), {}, "knows no row"),
    ],
)
def test_refusals_name_the_cure(by_hand, test, options, message):
    with pytest.raises(InputError, match=message):
        by_hand.evaluate_ranking(test, **options)


def test_testing_on_the_training_entries_warns(by_hand):
    with pytest.warns(DataWarning, match="2 of the 2 relevant test entries are training entries"):
        assert by_hand.evaluate_ranking(frame((0, 0, 1), (1, 3, 1))).recall == 0
