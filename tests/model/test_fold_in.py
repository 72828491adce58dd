import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import r2rils_dist as rd
from r2rils_dist._model import rows
from r2rils_dist._model.fold_in import least_squares, line_solver
from tests.model.helpers import assert_same, brute_force, known


def dense_solution(case, entries, ridge):
    """One row's factors and bias, from its penalty written as more equations."""
    f, j = case.factors, case.scores.columns.get_indexer(entries.col)
    penalty = [ridge * case.entries.value.std(ddof=0) * np.sqrt(len(j))] * f.rank + [5]
    design = np.vstack([np.column_stack([f.Q[j], np.ones(len(j))]), np.diag(np.sqrt(penalty))])
    return np.linalg.lstsq(design, np.append(entries.value - f.mean - f.col_bias[j], [0] * len(penalty)))[0]


def newcomers(case, count, each, seed=0):
    rng = np.random.default_rng(seed)
    cols = np.concatenate([rng.choice(case.scores.columns, each, replace=False) for _ in range(count)])
    ids = np.repeat([f"new{seed}-{k}" for k in range(count)], each)
    return pd.DataFrame({"row": ids, "col": cols, "value": rng.uniform(1, 5, len(cols))})


@pytest.mark.parametrize(("count", "each"), [(1, 1), (6, 9), (50, 3)])
def test_new_rows_solve_their_penalised_problem(count, each, monkeypatch):
    monkeypatch.setattr(least_squares, "BATCH_NUMBERS", 30)
    monkeypatch.setattr(line_solver, "_BLOCK_NUMBERS", 100)
    monkeypatch.setattr(rows, "TURNED_ENTRIES", 80)
    case = known(30, 20)
    entries = newcomers(case, count, each)
    model = case.model.fold_in(entries)
    assert (model.shape, case.model.shape) == ((30 + count, 20), (30, 20))
    for row, own in entries.groupby("row"):
        found = [*model.row_factors.loc[row], model.row_biases[row]]
        np.testing.assert_allclose(found, dense_solution(case, own, 1.1), atol=1e-12)
    old = case.entries
    np.testing.assert_array_equal(model.predict(old.row, old.col), case.model.predict(old.row, old.col))


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize(("ridge", "biases"), [(0.7, True), (0.7, False), (0, False), (0, True)])
def test_a_training_rows_entries_give_back_its_factors(shape, ridge, biases):
    rng = np.random.default_rng(0)
    X = (
        3
        + rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
        + rng.normal(0, 0.1, shape)
    )
    i, j = np.nonzero(rng.random(shape) < 0.5)
    fitted = rd.complete((i, j, X[i, j]), 3 - biases, ridge=ridge, biases=biases)
    model = fitted.fold_in((i + 1000, j, X[i, j]))
    for table in (model.row_factors, model.row_biases):
        np.testing.assert_allclose(
            table.loc[fitted.row_factors.index + 1000], table.iloc[: shape[0]], atol=2e-4
        )


def test_without_a_ridge_an_ill_conditioned_row_is_recovered():
    case = known(30, 40, ridge=0)
    case.model._factors.Q[:] *= [1e9, 1e6, 1e4, 1e3]
    truth = case.model.col_factors @ np.array([1.0, -2, 3, 4])
    model = case.model.fold_in((["new"] * 9, truth.index[:9], truth.to_numpy()[:9]))
    np.testing.assert_allclose(model.row_factors.loc["new"], [1, -2, 3, 4], rtol=1e-7)


def test_too_few_entries_are_matched_and_warned_of():
    case = known(30, 20, ridge=0)
    entries = newcomers(case, 3, 2)
    with pytest.warns(rd.DataWarning, match="3 rows have fewer than 4 entries"):
        model = case.model.fold_in(entries)
    np.testing.assert_allclose(model.predict(entries.row, entries.col), entries.value)


def test_unknown_columns_are_left_out_with_a_warning():
    case = known(30, 20)
    entries, old = newcomers(case, 1, 5), case.scores.index[0]
    extra = pd.DataFrame({"row": ["new0-0", "lost", old], "col": "premiere", "value": 5.0})
    with pytest.warns(rd.DataWarning, match="3 of 8 entries .*'premiere'"):
        model = case.model.fold_in(pd.concat([entries, extra]))
    np.testing.assert_allclose(model.row_factors.loc["new0-0"], dense_solution(case, entries, 1.1)[:-1])
    assert not model.row_factors.loc["lost"].any()
    assert model.row_factors.loc[str(old)].tolist() == case.factors.P[0].tolist()


def test_a_repeated_pair_follows_duplicates():
    case = known(30, 20)
    entries = newcomers(case, 1, 5)
    twice = pd.concat([entries.assign(value=1.0), entries])
    with pytest.raises(rd.InputError, match="duplicates"):
        case.model.fold_in(twice)
    assert case.model.fold_in(twice, duplicates="last").row_factors.equals(
        case.model.fold_in(entries).row_factors
    )


def test_the_empty_rows_of_a_sparse_matrix_are_left_alone():
    case = known(range(30), range(20))
    model = case.model.fold_in(sparse.coo_array(([4.0, 2.0], ([30, 30], [3, 7])), shape=(31, 20)))
    assert model.shape == (31, 20)
    np.testing.assert_array_equal(model.row_factors[:30], case.model.row_factors)


def test_what_was_rated_before_and_since_is_left_out(tmp_path):
    case = known([f"user{k}" for k in range(30)], 20)
    first, second = newcomers(case, 4, 6), newcomers(case, 5, 6, seed=1)
    second["row"] = second.row.replace({"new1-0": "user3", "new1-1": "new0-2"})
    model = case.model.fold_in(first).fold_in(second)
    np.testing.assert_allclose(
        model.row_factors.loc["user3"], dense_solution(case, second[second.row == "user3"], 1.1)[:-1]
    )
    scores = (model.row_factors @ model.col_factors.T + model.col_biases + 3).add(model.row_biases, axis=0)
    expected = brute_force(scores, pd.concat([case.entries, first, second]), scores.index, 20)
    model.save(tmp_path / "model")
    for copy in (model, rd.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_same(copy.recommend(k=20), expected)


def test_a_saved_model_of_movielens(public_data, tmp_path):
    path = public_data / "ml-latest-small" / "ratings.csv"
    rd.complete(path, 15, ridge=1.1).save(tmp_path / "model")
    model, ratings = rd.load_model(tmp_path / "model"), pd.read_csv(path)
    assert model.evaluate(path).rmse == pytest.approx(model.report.train_rmse, rel=1e-5)
    np.testing.assert_allclose(model.fold_in(path).row_factors, model.row_factors, atol=1e-4)
    top = model.recommend()
    assert len(top) == 610 * 10
    assert top.merge(ratings, left_on=["row", "col"], right_on=list(ratings.columns[:2])).empty
