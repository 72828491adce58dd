import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from tests.model.objectives import made


@pytest.mark.parametrize("kind", ["learned", "standardised"])
@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_the_bars_are_the_spread_of_draws_from_the_posterior(kind, shape):
    case, rng = made(kind, shape), np.random.default_rng(0)
    o = case.objective
    for i, j in (0, 1), (7, 13):
        draws = []
        for side, Z, at in zip((o.rows, o.cols), case.lanes, (i, j), strict=True):
            precision = side.mass[at] * (side.information + side.penalty[1]) + side.penalty[2]
            draws.append(rng.normal(Z[at], np.sqrt(o.noise / precision), (100_000, 5)))
        p, q = draws
        entry = (p * q)[:, :4].sum(axis=1) + p[:, 4] * o.rows.biased + q[:, 4]
        unit = o.scale * (1 if o.cols.units is None else o.cols.units.scale[j])
        values, std = case.model.predict(i, j, return_std=True)
        assert values == case.model.predict(i, j)
        assert (std[0] / unit) ** 2 - o.noise == pytest.approx(entry.var(), rel=0.02)


def test_fewer_entries_give_wider_bars_and_unknown_ids_the_widest():
    case = made("learned")
    model = case.model.fold_in(([100] * 16 + [101] * 2, [*range(16), 0, 1], [3.0] * 18))
    many, few, none = (model.predict(row, np.arange(20), return_std=True)[1] for row in (100, 101, "new"))
    assert (many < few).all()
    assert few.mean() < none.mean()
    # An unknown row may be any of the known ones.
    among_rows = case.model.to_dask_array(clip=False).compute().var(axis=0)
    assert (none**2).mean() > 0.4 * 1.4**2 + 0.9 * among_rows.mean()


def test_a_standardised_column_without_entries_may_have_any_level():
    case = made("standardised", tables=(None, pd.DataFrame({"x": np.cos(np.arange(21))})))
    std = case.model.predict(0, [20, 99], return_std=True)[1]
    units = case.objective.cols.units
    assert (std**2 > units.centre.var() + 0.4 * 1.4**2 * np.mean(units.scale**2)).all()


def test_every_form_of_pairs_gives_the_same_bars(tmp_path):
    case = made("learned")
    model, pairs = case.model, pd.concat([case.entries, pd.DataFrame({"row": [99], "col": [99]})])
    pairs = pairs[["row", "col"]].reset_index(drop=True)
    expected = model.predict(pairs.row, pairs.col, return_std=True)
    lazy = dd.from_pandas(pairs, 3)
    for given in [pairs], [lazy], [lazy.row, lazy.col], [da.from_array(pairs.to_numpy(), 50)]:
        values, std = model.predict(*given, return_std=True)
        assert isinstance(std, np.ndarray) == (given[0] is pairs)
        np.testing.assert_array_equal([np.asarray(values), np.asarray(std)], expected)
    model.write_predictions(pairs, tmp_path / "out.parquet", return_std=True)
    np.testing.assert_array_equal(
        pd.read_parquet(tmp_path / "out.parquet")[["prediction", "std"]].T, expected
    )


@pytest.mark.parametrize("kind", ["ridge", "implicit"])
def test_a_model_without_variances_says_how_to_get_them(kind, tmp_path):
    case = made(kind)
    with pytest.raises(rd.InputError, match='prior="learned"'):
        case.model.predict(da.arange(3), da.arange(3), return_std=True)
    with pytest.raises(rd.InputError, match="--prior learned"):
        case.model.write_predictions(case.entries, tmp_path / "out.csv", return_std=True)
    assert not any(tmp_path.iterdir())
