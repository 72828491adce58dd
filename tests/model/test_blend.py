"""Lists with neighbours and times against their formula, worked out densely."""

import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._model import fitted_model, rows
from r2rils_dist._model.io import arrays, saved
from r2rils_dist._model.rank import recommend, scores
from r2rils_dist._neighbors import Blend, BlendSettings, Mix, Terms
from r2rils_dist._solver.factors import Factors
from r2rils_dist._solver.fitted import FittedObjective
from tests.model.helpers import assert_same, brute_force, report

MEMORIES = 3.0, 8.0  # without repeats, and with them


class Blended(NamedTuple):
    model: rd.Model
    log: pd.DataFrame
    blend: Blend

    def dense(self, repeats=False, model=None, log=None):
        """The scores of the rows in the log, whose ids are positions."""
        model, log = model or self.model, self.log if log is None else log
        (m, n), terms = model.shape, self.blend.terms(repeats)
        h, S, known = np.zeros((m, n)), np.zeros((n, n)), len(terms.gain)
        if self.blend.demand is None:
            h[log.row, log.col] = 1
        else:
            later = log.groupby("row").time.rank(method="min", ascending=False) - 1
            np.add.at(h, (log.row, log.col), 0.5 ** (later / MEMORIES[repeats]))
        np.add.at(S, (np.arange(known)[:, None], self.blend.neighbors), self.blend.similarities)
        factor_gain = np.pad(terms.factor_gain, (0, n - known), constant_values=1)
        offset, source, gain = (np.pad(array, (0, n - known)) for array in terms[1:4])
        products = (model.row_factors @ model.col_factors.T).to_numpy()
        return pd.DataFrame(
            factor_gain * (products + terms.own * np.sqrt(h)) + offset + gain * (h * source @ S)
        )

    def check(self, model, **options):
        asked = range(model.shape[0])
        for repeats in False, True:
            expected = brute_force(self.dense(repeats), self.log[: 0 if repeats else None], asked, 5)
            assert_same(model.recommend(k=5, exclude_rated=not repeats, **options), expected, 1e-5)


def blended(path, m, n, timed):
    rng, size = np.random.default_rng(0), 8 * max(m, n)
    ids = {name: rng.permutation(size) % count for name, count in (("row", m), ("col", n))}
    log = pd.DataFrame(ids | {"value": 1.0, "time": rng.permutation(size)})
    reading = {"time": "time"} if timed else {"columns": "row,col,value"}
    matrix = rd.ingest(log, path / "store", 100, "sum", client=False, **reading)._matrix
    factors = Factors.unbiased(rng.standard_normal((m, 3)), rng.standard_normal((n, 3)))
    neighbors = np.argsort(rng.random((n, n)) + np.eye(n))[:, :6].astype(np.uint32)
    similarities = -np.sort(-rng.random((n, 6), np.float32)) * (np.arange(6) < rng.integers(7, size=(n, 1)))
    mixed = tuple(Terms(*rng.random((4, n), np.float32), own) for own in (0.0, 0.7))
    settings = BlendSettings(Mix(near=1, memory=MEMORIES[0]), Mix(near=1, memory=MEMORIES[1], own=1))
    blend = Blend(settings, mixed, neighbors, similarities, rng.random(n, np.float32) if timed else None)
    objective = replace(FittedObjective.of_ridge(1.0, 3, False, 0, 1), implicit=True, unobserved=0.1)
    stored = factors.transposed() if matrix.transposed else factors
    fitted = replace(report(3), feedback="implicit", zero_weight=0.1)
    model = fitted_model(stored, matrix, fitted, biases=False, clip=False, objective=objective, blend=blend)
    return Blended(model, log, blend)


@pytest.fixture(scope="module", params=[False, True], ids=["untimed", "timed"])
def timed(request):
    return request.param


@pytest.fixture(scope="module", params=[(50, 30), (25, 70)], ids=["tall", "wide"])
def case(request, timed, tmp_path_factory):
    return blended(tmp_path_factory.mktemp("blend"), *request.param, timed)


def test_the_lists_equal_the_formula_also_when_saved_or_pickled(case, tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "PIECE_ENTRIES", 150)
    case.model.save(tmp_path / "model")
    for model in case.model, rd.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(case.model)):
        case.check(model)
        assert model.recommend().equals(case.model.recommend())


def test_a_wide_log_is_turned_in_pieces(timed, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "TURNED_ENTRIES", 800)
    case = blended(tmp_path, 25, 70, timed)
    case.check(case.model)


@pytest.mark.slow
@pytest.mark.parametrize("rows_worth_holding", [0, 1000])
def test_a_large_table_is_read_in_pieces(case, rows_worth_holding, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "WHOLE_BYTES", 500)
    monkeypatch.setattr(arrays, "PIECE_BYTES", 600)
    monkeypatch.setattr(scores, "GATHERED_COLUMNS", 16)  # some rows have more
    monkeypatch.setattr(recommend, "_ROWS_WORTH_A_CATALOGUE", rows_worth_holding)
    case.model.save(tmp_path / "model")
    model = rd.load_model(tmp_path / "model")
    assert not isinstance(model._blend.neighbors, np.ndarray)
    case.check(model)
    model.save(tmp_path / "model", overwrite=True)
    case.check(model)
    assert model.similar(neighbors=True).equals(case.model.similar(neighbors=True))


def test_a_neighbour_that_does_not_exist_is_damage(case, tmp_path):
    blend = replace(case.blend, neighbors=case.blend.neighbors + 1)
    rd.Model(*case.model._parts[:3], _blend=blend).save(tmp_path / "model")
    with pytest.raises(rd.DamagedError):
        rd.load_model(tmp_path / "model")


def test_without_neighbors_the_factors_rank(case):
    products = case.model.row_factors @ case.model.col_factors.T
    assert_same(case.model.recommend(neighbors=False), brute_force(products, case.log, products.index, 10))


def test_filters_apply(case):
    barred, offered = case.model.recommend(k=2), range(3, 25)
    expected = brute_force(case.dense(), pd.concat([case.log, barred]), range(9), 4, offered)
    assert_same(case.model.recommend(range(9), 4, candidates=offered, exclude=barred), expected, 1e-5)


def test_an_unknown_row_gets_what_is_in_demand(case, timed):
    merits = case.blend.demand if timed else case.log.groupby("col").row.nunique() / case.model.shape[0]
    found = case.model.recommend("nobody", 5)
    np.testing.assert_allclose(found.score, np.sort(merits)[:-6:-1])
    np.testing.assert_allclose(found.score, merits[found.col])


def test_folded_rows_rank_by_the_entries_given_and_folded_columns_by_their_factors(case, timed, tmp_path):
    (m, n), reading = case.model.shape, {"time": "time"} if timed else {"columns": "row,col,value"}
    new = pd.DataFrame({"row": [m, 2, 2, 2], "col": [4, 7, 9, 7], "value": 1.0, "time": [5, 3, 2, 1]})
    column = pd.DataFrame({"row": [0, 1], "col": n, "value": 1.0})
    model = case.model.fold_in(new, **reading).fold_in(column, side="cols")
    expected = case.dense(model=model, log=pd.concat([case.log[case.log.row != 2], new], ignore_index=True))
    expected = brute_force(expected, pd.concat([case.log, new, column]), range(m + 1), n)
    model.save(tmp_path / "model")
    for each in model, rd.load_model(tmp_path / "model"):
        assert_same(each.recommend(k=n), expected, 1e-5)


def test_the_evaluation_scores_these_lists_beside_demand_and_history(case, timed):
    best = case.model.recommend(k=3, exclude_rated=False)
    found = case.model.evaluate_ranking(best[["row", "col"]], 3, exclude_rated=False)
    assert found.ndcg == pytest.approx(1)
    assert case.model.evaluate_ranking(best[["row", "col"]], 3, exclude_rated=False, neighbors=False).ndcg < 1
    assert (found.popular_now is not None) == timed
    if timed:
        test = pd.DataFrame({"row": range(9), "col": case.blend.demand.argmax()})
        assert case.model.evaluate_ranking(test, 1, exclude_rated=False).popular_now.recall == 1
        later = case.log.groupby("row").time.rank(ascending=False) - 1
        h = (0.5 ** (later / MEMORIES[1])).groupby([case.log.row, case.log.col]).sum()
        test = pd.DataFrame(h.groupby("row").idxmax().tolist(), columns=["row", "col"])
        assert case.model.evaluate_ranking(test, 1, exclude_rated=False).history.recall == 1


def test_similar_reads_the_table(case):
    neighbors, similarities = case.blend.neighbors, case.blend.similarities
    expected = [
        (a, b, s)
        for a in range(20)
        for b, s in [(b, s) for b, s in zip(neighbors[a], similarities[a], strict=True) if s and b > 4][:3]
    ]
    found = case.model.similar(range(20), 3, candidates=range(5, len(neighbors)), neighbors=True)
    assert_same(found, pd.DataFrame(expected, columns=["col", "similar", "score"]))


@pytest.mark.slow
@pytest.mark.parametrize("rows_worth_sending", [0, 1000])
def test_a_cluster_gives_the_same_lists(client, rows_worth_sending, tmp_path, monkeypatch):
    case = blended(tmp_path, 50, 30, True)
    monkeypatch.setattr(recommend, "_TASK_ROWS", 16)
    monkeypatch.setattr(recommend, "_ROWS_WORTH_A_CATALOGUE", rows_worth_sending)
    case.check(case.model, client=client)
    here, there = (
        case.model.evaluate_ranking(case.log, exclude_rated=False, client=c) for c in (False, client)
    )
    assert here == there
