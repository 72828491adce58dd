"""A fit from an earlier model keeps its axes, and says what it drops."""

import numpy as np
import pytest

import r2rils_dist as rd
from tests.problems import completed, hide, interactions, masked, ratings

SHAPES = pytest.mark.parametrize("shape", [(400, 150), (150, 400)], ids=["tall", "wide"])
KINDS = {
    "learned": (lambda shape: ratings(shape=shape)[1], {}),
    "ridge": (lambda shape: ratings(shape=shape)[1], {"ridge": 0.7}),
    "exact": (lambda shape: masked(shape, 4, 0.3)[1], {"ridge": 0}),
    "implicit": (interactions, {"feedback": "implicit", "ridge": 0.01, "zero_weight": 10}),
}


def median_cosine(before, after):
    A, B = before.to_numpy(), after.loc[before.index].to_numpy()
    return np.nanmedian(
        np.sum(A * B, axis=1) / (np.linalg.norm(A, axis=1) * np.linalg.norm(B, axis=1) + 1e-30)
    )


@SHAPES
@pytest.mark.parametrize("kind", KINDS)
def test_vectors_stay_put_after_a_few_more_entries(shape, kind):
    make, options = KINDS[kind]
    X = make(shape)
    before = rd.complete(hide(X, 0.02), 4, **options)
    after = rd.complete(X, 4, init=before, **options)
    assert median_cosine(before.row_factors, after.row_factors) > 0.95
    assert median_cosine(before.col_factors, after.col_factors) > 0.95
    cold = completed(rd.complete(X, 4, **options))
    assert np.linalg.norm(completed(after) - cold) < 0.1 * np.linalg.norm(cold)


def test_a_higher_rank_keeps_the_earlier_components_in_their_places():
    X = ratings()[1]
    before = rd.complete(X, 3, ridge=0.7)
    after = rd.complete(X, 5, ridge=0.7, init=before)
    assert median_cosine(before.col_factors, after.col_factors.iloc[:, :3]) > 0.95


def test_dropping_most_rows_is_warned_of():
    X = ratings()[1]
    with pytest.warns(rd.DataWarning, match=r"earlier model's \d+ rows have no entry.*give all the entries"):
        rd.complete(X[:100], 3, init=rd.complete(X, 3, ridge=1))


def test_dropping_the_kind_of_feedback_is_warned_of():
    X = interactions((200, 90), counts=True)
    before = rd.complete(X, 3, **KINDS["implicit"][1])
    with pytest.warns(rd.DataWarning, match='set feedback="implicit"'):
        assert rd.complete(X, 3, init=before).report.feedback == "explicit"
