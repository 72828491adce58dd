"""The survey of the values, added up over blocks, against NumPy and SciPy."""

from contextlib import closing

import numpy as np
import pytest
import scipy.stats

import r2rils_dist as rd
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.sizes import Needs
from r2rils_dist._engine.view import View
from r2rils_dist._fit.diagnostics.survey import BINS, surveyor
from r2rils_dist._kernels.survey import HIGH, HIGH_AT, LOW, LOW_AT
from tests.problems import hide


def surveyed(X, path):
    matrix = rd.ingest(X, path, block_entries=300)._matrix
    assert len(matrix.loaders) > 3
    with closing(Engine(matrix, extra=surveyor(matrix))) as engine:
        engine.plan_for(View(np.dtype(np.float32)), Needs(1))
        return engine.require_extra_sum()


@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-100, 0), (1e100, 0), (1, 1e7)])
def test_moments_extremes_and_histogram(shape, unit, shift, tmp_path):
    plain = hide(np.random.default_rng(0).gamma(2, size=shape), 0.4)
    X = plain * unit + shift
    whole = surveyed(X, tmp_path / "s")
    np.testing.assert_array_equal(whole.histogram, np.histogram(X[~np.isnan(X)], BINS)[0])
    for survey, axis in [(whole, 0), (whole.across, 1)][: 1 + (shape[0] < shape[1])]:
        np.testing.assert_array_equal(survey.counts, (~np.isnan(X)).sum(axis))
        extremes = [f(X, axis) for f in (np.nanmin, np.nanmax, np.nanargmin, np.nanargmax)]
        np.testing.assert_array_equal(survey.table[:, [LOW, HIGH, LOW_AT, HIGH_AT]].T, extremes)
        np.testing.assert_allclose(
            survey.skewness(), scipy.stats.skew(plain, axis, nan_policy="omit"), atol=1e-6
        )
        at_ends = (np.nanmin(X, axis, keepdims=True) == X) | (np.nanmax(X, axis, keepdims=True) == X)
        for trimmed, kept in (False, plain), (True, np.where(at_ends, np.nan, plain)):
            means, spreads = survey.moments(trimmed)
            np.testing.assert_allclose((means - shift) / unit, np.nanmean(kept, axis), rtol=1e-6)
            np.testing.assert_allclose(spreads * survey.unit / unit, np.nanstd(kept, axis, ddof=1), rtol=1e-6)


def test_the_values_apart_from_a_far_extreme_however_often_it_comes(tmp_path):
    clean = hide(np.random.default_rng(0).standard_normal((200, 10)), np.linspace(0.05, 0.8, 10))
    survey = surveyed(np.nan_to_num(clean, nan=-9999), tmp_path / "s")
    others, distance, spread = survey.apart_from(LOW)
    np.testing.assert_allclose(others, (~np.isnan(clean)).sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(distance * survey.unit, 9999 + np.nanmean(clean, axis=0), rtol=1e-6)
    np.testing.assert_allclose(spread * survey.unit, np.nanstd(clean, axis=0), rtol=1e-3)
