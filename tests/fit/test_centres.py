"""Features as the centre of a plain ridge and of implicit feedback."""

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd

SHAPES = pytest.mark.parametrize("users", [400, 120], ids=["tall", "wide"])
IMPLICIT = {"feedback": "implicit", "ridge": 0.005, "zero_weight": 15}
KINDS = pd.DataFrame({"kind": [f"k{item % 8}" for item in range(200)]})
NEW = np.arange(160, 200)


def first_entries(entries):
    """Those of the old items; the same with one entry of each new item; and the new items' other entries."""
    later = entries[entries.item.isin(NEW)]
    first = later.sample(frac=1, random_state=0).groupby("item").head(1)
    old = entries.drop(later.index)
    return old, pd.concat([old, first]), later.drop(first.index)


def clicks(users):
    liked = np.arange(users)[:, None] % 8 == np.arange(200) % 8
    user, item = np.nonzero(np.random.default_rng(0).random(liked.shape) < np.where(liked, 0.6, 0.03))
    return pd.DataFrame({"user": user, "item": item})


def stars(users):
    rng = np.random.default_rng(1)
    items = rng.normal(size=(8, 3))[np.arange(200) % 8] + 0.2 * rng.normal(size=(200, 3))
    X = rng.normal(size=(users, 3)) @ items.T + 0.5 * rng.normal(size=(users, 200))
    user, item = np.nonzero(rng.random(X.shape) < 0.25)
    return pd.DataFrame({"user": user, "item": item, "stars": X[user, item]})


@SHAPES
def test_a_first_click_does_not_erase_the_features(users):
    old, both, rest = first_entries(clicks(users))
    before, after = (
        rd.complete(entries, 8, col_features=KINDS, **IMPLICIT).evaluate_ranking(rest, 5, candidates=NEW).ndcg
        for entries in (old, both)
    )
    assert after > 0.93 * before > 0.5


@SHAPES
def test_a_first_rating_does_not_erase_them_either(users):
    old, both, rest = first_entries(stars(users))
    before, after = (
        rd.complete(entries, 3, ridge=0.5, col_features=KINDS).evaluate(rest).rmse for entries in (old, both)
    )
    assert after < 1.05 * before < 0.6 * rest.stars.std()


@SHAPES
@pytest.mark.parametrize(("make", "options"), [(clicks, IMPLICIT), (stars, {"ridge": 0.5})])
def test_folding_in_a_training_row_gives_its_factors_back(users, make, options):
    entries, groups = make(users), pd.DataFrame({"group": [f"g{user % 4}" for user in range(users)]})
    first = rd.complete(entries, 4, row_features=groups, col_features=KINDS, **options)
    for model in (
        first,
        rd.complete(entries, 4, row_features=groups, col_features=KINDS, init=first, **options),
    ):
        folded = model.fold_in(entries[entries.user < 20])
        np.testing.assert_allclose(folded.row_factors, model.row_factors, atol=2e-3)
