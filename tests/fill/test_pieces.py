"""Out of core, on a cluster and resumed, the result is the same."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import r2rils_dist as rd
from r2rils_dist._fill import fitting, holdout, tiles
from tests.fill.helpers import FAST, field, rms, sensors

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("one_trial")]


@pytest.fixture(scope="module")
def cube(one_trial):
    """Larger than the halos, so that tiles do not all see the whole."""
    data = field((140, 3, 190))[1]
    return data, rd.fill(data, 2, return_std=True, **FAST)


@pytest.mark.parametrize("chunks", [None, (4, -1, -1), (-1, 2, 47)])
def test_the_result_does_not_depend_on_chunks_or_tiles(cube, chunks, monkeypatch):
    data, expected = cube
    monkeypatch.setattr(tiles, "TILE_CELLS", 10_000)
    data = data if chunks is None else data.chunk(dict(zip(data.dims, chunks, strict=True)))
    for found, whole in zip(rd.fill(data, 2, return_std=True, **FAST), expected, strict=True):
        assert found.chunks == data.chunks
        xr.testing.assert_allclose(found.compute(), whole, rtol=1e-9)


def test_a_long_table_in_tiles(monkeypatch):
    X = sensors(4000, 6)[1].to_numpy()
    expected = rd.fill(X, 2, **FAST)
    monkeypatch.setattr(tiles, "TILE_CELLS", 4000)
    np.testing.assert_allclose(rd.fill(da.from_array(X, (700, 4)), 2, **FAST), expected, atol=1e-9)


@pytest.mark.parametrize("persisted", [False, True])
def test_on_a_cluster(cube, client, tmp_path, persisted):
    data, (expected, _) = cube
    data.to_netcdf(tmp_path / "sst.nc", engine="scipy")
    lazy = xr.open_dataarray(tmp_path / "sst.nc", engine="scipy", chunks={"time": 9})
    lazy = lazy.copy(data=client.persist(lazy.data)) if persisted else lazy
    filled = rd.fill(lazy, 2, client=client, **FAST)
    xr.testing.assert_allclose(filled.compute(scheduler=client), expected, rtol=1e-9)


def test_a_large_array_is_sampled_and_fitted_once(monkeypatch):
    truth, frame = sensors(3000, 40)
    frame.iloc[100::300] = np.nan
    twice, fits = rd.fill(frame, 2, **FAST), []
    monkeypatch.setattr(fitting, "LARGE", 0)
    monkeypatch.setattr(holdout, "_WINDOW_CELLS", 4096)
    monkeypatch.setattr(fitting, "complete", lambda *a, **k: fits.append(a) or rd.complete(*a, **k))
    once, std = rd.fill(frame, 2, return_std=True, **FAST)
    assert len(fits) == 1
    assert rms(once - truth) < 1.03 * rms(twice - truth)
    assert 0.85 < np.mean((abs(once - truth) < 1.645 * std).to_numpy()[frame.isna()]) < 0.95


def test_an_interrupted_fill_resumes_from_its_checkpoint(tmp_path):
    frame, steps = sensors()[1], []

    def interrupt(step):
        if step.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), pytest.warns(rd.ConvergenceWarning):
        rd.fill(frame, 2, checkpoint=tmp_path / "work", callback=interrupt)
    resumed = rd.fill(frame, 2, checkpoint=tmp_path / "work", callback=steps.append)
    assert steps[0].iteration == 4
    np.testing.assert_array_equal(resumed, rd.fill(frame, 2))
