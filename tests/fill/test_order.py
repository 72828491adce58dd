"""What the order of time and space gains, and the error bars."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import BSpline

import r2rils_dist as rd
from r2rils_dist._fill.interpolation import interpolated, local_sums
from tests.fill.helpers import FAST, field, rms, sensors, table


def test_interpolation_is_numpys_at_uneven_places():
    rng = np.random.default_rng(0)
    places, values = np.cumsum(rng.random(50) + 0.1), rng.normal(size=(3, 50, 4))
    values[rng.random(values.shape) < 0.6] = np.nan
    (found,), _ = interpolated([values], places, 1, np.flatnonzero(np.isnan(values)), 50)
    expected = np.apply_along_axis(lambda x: np.interp(places, places[x == x], x[x == x]), 1, values)
    np.testing.assert_allclose(found, expected[np.isnan(values)], atol=1e-4)


@pytest.mark.parametrize("axes", [(0,), (1, 2), (0, 2)])
def test_local_sums_are_a_dense_product_of_splines(axes):
    rng, spline = np.random.default_rng(0), BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)
    fields, known = rng.normal(size=(3, 20, 11, 15)), rng.random((20, 11, 15)) < 0.7
    places = {k: np.cumsum(1 + rng.random(known.shape[k])) for k in axes}
    core = tuple(slice(3, 9) if k in axes else slice(0, n) for k, n in enumerate(known.shape))
    expected = np.concatenate([[known], fields * known])
    for k, x in places.items():
        bells = np.nan_to_num(spline(x[:, None] / 2.5 - np.arange(-2, 20)))
        expected = np.apply_along_axis((bells @ bells.T / 2.5).dot, k + 1, expected)
    fields[0, ~known] = np.nan
    (found,) = local_sums(fields, places, core, ~known[core], [2.5])
    np.testing.assert_allclose(found, expected[:, *core][:, ~known[core]])


@pytest.fixture(scope="module")
def outages():
    truth, frame = sensors()
    return truth, frame, *rd.fill(frame, 2, return_std=True, **FAST)


def test_time_beats_both_low_rank_and_interpolation(outages):
    truth, frame, filled, _ = outages
    others = rd.fill(frame, 2, ordered=False, **FAST), frame.interpolate(limit_direction="both")
    assert rms(filled - truth) < min(0.5 * rms(others[0] - truth), rms(others[1] - truth))


def test_error_bars_hold_and_widen_into_a_gap(outages):
    truth, frame, filled, std = outages
    gaps, std = frame.isna().to_numpy(), std.to_numpy()
    assert 0.85 < np.mean(abs(filled - truth).to_numpy()[gaps] < 1.645 * std[gaps]) < 0.95
    steps = np.arange(len(frame))
    depth = np.column_stack([abs(steps[:, None] - steps[~own]).min(axis=1) for own in gaps.T])
    by_depth = [std[depth == k].mean() for k in (0, 1, 2, 4, 8)]
    assert by_depth[0] == 0
    assert (np.diff(by_depth) > 0).all()
    assert by_depth[-1] > 1.5 * by_depth[1]


@pytest.mark.slow
def test_the_log_compares_the_fill_with_interpolation_and_the_means(outages, caplog):
    truth, frame, filled, _ = outages
    with caplog.at_level(logging.INFO, "r2rils_dist.fill"):
        rd.fill(frame, 2, **FAST)
    found = re.search(
        r"RMSE is ([\d.]+);.* interpolation ([\d.]+), the columns' means ([\d.]+)\.", caplog.text
    )
    real = filled, frame.interpolate(limit_direction="both"), frame.fillna(frame.mean())
    errors = [rms((each - truth).to_numpy()[frame.isna()]) for each in real]
    np.testing.assert_allclose(np.array(found.groups(), float), errors, rtol=0.3)


@pytest.mark.slow
def test_dates_are_sorted_and_may_be_text_or_of_any_calendar(outages):
    _, frame, filled, _ = outages
    order = np.random.default_rng(0).permutation(len(frame))
    shuffled = frame.iloc[order].rename(index=str)
    np.testing.assert_allclose(rd.fill(shuffled, 2, **FAST), filled.iloc[order], atol=1e-6)
    unclear = frame.rename(index=lambda time: f"{time:%d/%m/%Y %H}")
    np.testing.assert_allclose(rd.fill(unclear, 2, **FAST), filled, atol=1e-3)
    pytest.importorskip("cftime")
    hours = xr.date_range("2020", periods=len(frame), freq="h", calendar="360_day", use_cftime=True)
    data = xr.DataArray(frame.to_numpy().T, {"station": list(frame.columns), "t": hours})
    np.testing.assert_allclose(rd.fill(data, 2, **FAST).T, filled, atol=1e-3)


@pytest.mark.slow
def test_uneven_times_count_by_their_distance():
    truth, frame = sensors(4400, 8)
    rng = np.random.default_rng(0)
    kept = np.cumsum(rng.choice([1, 1, 25], 400))
    truth, frame = truth[kept], pd.DataFrame(truth[kept], frame.index[kept]).mask(rng.random((400, 8)) < 0.2)
    by_time, by_position = (rms(rd.fill(each, 1, **FAST) - truth) for each in (frame, frame.to_numpy()))
    assert by_time < 0.85 * by_position


@pytest.mark.parametrize("seed", range(2))
def test_an_order_that_means_nothing_costs_nothing(seed):
    X = table(200, 60, noise=0.3, seed=seed)[1]
    np.testing.assert_array_equal(rd.fill(X, 2, **FAST), rd.fill(X, 2, ordered=False, **FAST))


@pytest.mark.parametrize("empty", [slice(50, None, 25), slice(120, 121)])
@pytest.mark.slow
def test_empty_hours_are_filled_as_well_as_by_interpolation(empty):
    rng, t = np.random.default_rng(0), np.arange(300)[:, None]
    truth = np.hstack([np.sin(t / 15), np.cos(t / 23)]) @ rng.normal(size=(2, 20))
    frame = pd.DataFrame(
        truth + 0.05 * rng.normal(size=truth.shape), pd.date_range("2020", periods=300, freq="h")
    )
    frame.iloc[empty] = np.nan
    assert rms((rd.fill(frame, 2) - truth)[empty]) < 1.2 * rms((frame.interpolate() - truth)[empty])


@pytest.mark.slow
def test_a_period_bridges_blackouts():
    rng = np.random.default_rng(0)
    truth = np.tile(rng.normal(size=(24, 2)), (30, 1)) @ rng.normal(size=(2, 12))
    empty = np.repeat(rng.random(120) < 0.2, 6)
    X = np.where(empty[:, None], np.nan, truth + 0.1 * rng.normal(size=truth.shape))
    assert rms((rd.fill(X, 2, **FAST) - truth)[empty]) < 0.1 < 1 < truth.std()


@pytest.mark.slow
def test_a_map_fills_clouds_and_only_the_named_dimensions_count():
    truth, data = field()
    gaps = data.isnull().to_numpy() & ~np.isnan(truth) & (np.arange(12) != 5)[:, None, None]
    errors = [
        rms((rd.fill(data, 2, ordered=k, **FAST).to_numpy() - truth)[gaps]) for k in ("auto", "lon", False)
    ]
    assert errors[0] < 0.9 * errors[1] < 0.8 * errors[2]


@pytest.mark.slow
def test_error_bars_follow_the_size_of_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(3 + 0.6 * rng.normal(size=(300, 1)) + 0.6 * rng.normal(size=80))).astype(
        float
    )
    hide = rng.random(counts.shape) < 0.2
    filled, std = (each[hide] for each in rd.fill(np.where(hide, np.nan, counts), 3, return_std=True))
    inside = (abs(filled - counts[hide]) < 1.645 * std)[np.argsort(filled)]
    assert all(0.85 < fifth.mean() < 0.95 for fifth in np.array_split(inside, 5))


@pytest.mark.slow
def test_columns_in_their_own_units_get_bars_in_those():
    truth, X = table(400, 12, noise=0.2)
    units = 10.0 ** np.arange(-5, 7)
    filled, std = (each / units for each in rd.fill(X * units, 2, return_std=True))
    noisy = truth + 0.2 * np.random.default_rng(1).normal(size=X.shape)
    inside = np.ma.MaskedArray(abs(filled - noisy) < 1.645 * std, ~np.isnan(X)).mean(axis=0)
    assert 0.85 < inside.mean() < 0.95
    assert inside.min() > 0.7


@pytest.mark.parametrize(("name", "most"), [("sea, clouds 2", 0.295), ("metro, blackouts", 45)])
def test_public_data(public_data, name, most):
    from benchmarks.fill import CASES, score

    case = CASES[name](public_data)
    error, held = score(case, *rd.fill(case.data, case.rank, return_std=True))[:2]
    assert error < most
    assert 0.85 < held < 0.95


@pytest.mark.slow
def test_each_column_gains_from_time_as_far_as_it_drifts_whatever_its_unit():
    truth, frame = sensors(1200, 16)
    rng, gaps = np.random.default_rng(1), frame.isna().to_numpy()
    truth[:, :8] = rng.normal(size=(1200, 8))  # white noise, which interpolation would make worse
    units = np.where(np.arange(16) == 0, 1e4, 1)
    errors = rd.fill(frame * 0 + truth * units, 2, standardize=True, **FAST) / units - truth
    smooth = (frame.interpolate(limit_direction="both") - truth).to_numpy()[:, 8:][gaps[:, 8:]]
    assert rms(errors.to_numpy()[:, :8][gaps[:, :8]]) < 1.1
    assert rms(errors.to_numpy()[:, 8:][gaps[:, 8:]]) < 1.25 * rms(smooth)


@pytest.mark.slow
def test_stray_values_do_not_spread_into_the_gaps():
    truth, frame = sensors()
    rng = np.random.default_rng(0)
    spoilt = frame + (rng.random(frame.shape) < 0.02) * rng.choice([-10, 10], frame.shape) * truth.std()
    clean, robust = (rms((rd.fill(each, 2) - truth).to_numpy()[frame.isna()]) for each in (frame, spoilt))
    assert robust < 1.3 * clean
