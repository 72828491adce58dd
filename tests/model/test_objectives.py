"""Folding in, clipping and unknown ids under each kind of objective."""

import pickle

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._model.fold_in.impute import impute
from tests.model.objectives import KINDS, along, best_line, made, values_of


def new_lines(side, others, counts, seed=0):
    """Line 100 + k has ``counts[k]`` entries."""
    rng = np.random.default_rng(seed)
    at = np.concatenate([rng.choice(others, count, replace=False) for count in counts])
    ids = np.repeat(100 + np.arange(len(counts)), counts)
    names = ["row", "col"] if side == "rows" else ["col", "row"]
    frame = pd.DataFrame({names[0]: ids, names[1]: at, "value": rng.uniform(1, 5, len(at))})
    return frame[["row", "col", "value"]], *names


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("side", ["rows", "cols"])
@pytest.mark.parametrize(("shape", "counts"), [((30, 20), [2, 3, 9, 18]), ((20, 30), [2, 3, 4, 11] * 9)])
def test_new_lines_solve_their_problem(kind, side, shape, counts):
    case = made(kind, shape)
    others = shape[side == "rows"]
    entries, own, other = new_lines(side, others, counts)
    weighted = kind != "implicit"
    entries["w"] = np.random.default_rng(1).choice([0.5, 1, 8], len(entries))
    options = {"weights": "w"} if weighted else {}
    model = case.model.fold_in(entries if weighted else entries.drop(columns="w"), side=side, **options)
    for line, its in entries.groupby(own):
        units = 0, 1
        if kind == "standardised" and side == "cols":
            mean = np.average(its.value, weights=its.w)
            units = mean - 3, np.sqrt(np.average((its.value - mean) ** 2, weights=its.w)) / 1.4
        z = best_line(case, side, its[other].to_numpy(), its.value, its.w if weighted else None, units=units)
        np.testing.assert_allclose(
            along(model, side, line, others), values_of(case, side, z, units), atol=1e-6
        )
    old = case.entries
    np.testing.assert_array_equal(model.predict(old.row, old.col), case.model.predict(old.row, old.col))
    top = model.recommend(k=99)
    assert len(top) == model.shape[0] * model.shape[1] - len(old) - len(entries)
    assert top.merge(pd.concat([old, entries])).empty


@pytest.mark.parametrize("kind", KINDS)
def test_saving_and_pickling_change_no_result(kind, tmp_path):
    tables = [pd.DataFrame({"x": np.cos(np.arange(n))}) for n in (33, 24)]
    model = made(kind, tables=tables).model.fold_in(new_lines("cols", 30, [3, 6])[0], side="cols")
    model.save(tmp_path / "model")
    entries, pairs = new_lines("rows", 24, [2, 7])[0], ([0, 31, 100, 100, 999], [100, 22, 3, 999, 1])
    table = pd.DataFrame({"x": [0.3, -1]}, [100, 102])
    first, *copies = (
        each.fold_in(entries, row_features=table)
        for each in (model, rd.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)))
    )
    std = kind in ("learned", "standardised")
    for copy in copies:
        np.testing.assert_array_equal(
            copy.predict(*pairs, return_std=std), first.predict(*pairs, return_std=std)
        )
        assert copy.recommend().equals(first.recommend())


def test_interactions_are_summed_and_need_no_values():
    model = made("implicit").model
    log = pd.DataFrame({"row": "new", "col": [1, 1, 1, 1, 5]})
    counted = model.fold_in((["new"] * 3, [1, 5, 7], [4, 1, 0]))
    assert model.fold_in(log).row_factors.equals(counted.row_factors)
    with pytest.raises(rd.InputError, match="negative"):
        model.fold_in((["new"], [1], [-1]))


def test_with_implicit_feedback_an_unknown_row_gets_the_popular_columns():
    case = made("implicit")
    shares = case.entries.col.value_counts() / 30
    top = case.model.recommend(["nobody", 0], 5)
    np.testing.assert_allclose(top.score[:5], shares[:5])
    np.testing.assert_allclose(top.score[:5], shares[top.col[:5]])
    np.testing.assert_allclose(top.score, case.model.predict(top.row, top.col))
    assert case.model.predict(0, "nothing") == 0
    with pytest.raises(rd.InputError, match="evaluate_ranking"):
        case.model.evaluate(case.entries)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_each_standardised_column_clips_to_its_own_range(shape):
    case = made("standardised", shape)
    units, model = case.objective.cols.units, case.model
    free = np.array([values_of(case, "rows", z) for z in case.lanes[0]])
    expected = free.clip(units.low, units.high)
    assert 0.1 < (expected != free).mean() < 0.9
    i, j = np.indices(shape).reshape(2, -1)
    np.testing.assert_allclose(model.predict(i, j), expected.ravel())
    np.testing.assert_allclose(model.to_dask_array(chunks=7).compute(), expected)
    np.testing.assert_allclose(model.to_dask_array(clip=False).compute(), free)
    assert model.evaluate(expected).rmse < 1e-12

    table = np.where(np.arange(shape[1]) % 2, free[:3], np.nan)
    seen = np.arange(1, shape[1], 2)
    fills = np.array([values_of(case, "rows", best_line(case, "rows", seen, row[seen])) for row in table])
    fills = np.where(np.isnan(table), fills.clip(units.low, units.high), table)
    np.testing.assert_allclose(impute(table, model._predictor, None), fills)


def test_where_the_rows_are_standardised_each_has_its_own_range_and_bars():
    by_cols = made("standardised").model
    by_rows = rd.Model(by_cols._predictor.transposed(), None, by_cols.report)
    i, j = [0, 3, 99, 7, 99], [1, 99, 4, 19, 99]
    np.testing.assert_allclose(by_rows.predict(j, i, return_std=True), by_cols.predict(i, j, return_std=True))
    np.testing.assert_allclose(by_rows.to_dask_array(chunks=7).T, by_cols.to_dask_array())
    values, at = np.array([70.0, 90, 20, 40, 65]), [0, 5, 6, 11, 28]
    table = np.full((1, 30), np.nan)
    table[0, at] = values
    expected = by_cols.fold_in((at, [100] * 5, values), side="cols").predict(np.arange(30), 100)
    np.testing.assert_allclose(
        np.delete(impute(table, by_rows._predictor, None)[0], at), np.delete(expected, at)
    )


def test_what_cannot_be_folded_in_is_named():
    model = made("ridge").model
    with pytest.raises(rd.InputError, match="side must be"):
        model.fold_in(([1], [1], [1.0]), side="items")
    with pytest.raises(rd.InputError, match="nothing to fold in"):
        model.fold_in()
    with pytest.raises(rd.InputError, match="fitted without col_features"):
        model.fold_in(col_features=pd.DataFrame({"x": [1.0]}))
    with pytest.warns(rd.DataWarning, match="1 of 1 entries lie in rows"):
        assert model.fold_in((["who"], ["new"], [1.0]), side="cols").shape == (30, 21)
