import numpy as np
import pandas as pd
import xarray as xr

FAST = {"ridge": 0.05, "tol": 0.01}  # one short fit with no search, where the fit is not what is tested


def rms(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors, float)))))


def table(m=60, n=40, noise=0.05, seed=0):
    """A matrix of rank 2 whose order means nothing, and the same with noise and a fifth missing."""
    rng = np.random.default_rng(seed)
    truth = 10 + rng.normal(size=(m, 2)) @ rng.normal(size=(2, n))
    return truth, np.where(rng.random((m, n)) < 0.2, np.nan, truth + noise * rng.normal(size=(m, n)))


def sensors(m=600, n=24, seed=0):
    """Two shared waves and each sensor's own slow drift, with outages of 3 to 20 steps."""
    rng, t = np.random.default_rng(seed), np.arange(m)[:, None]
    truth = np.hstack([np.sin(t / 15), np.cos(t / 23)]) @ rng.normal(size=(2, n))
    truth += 0.1 * rng.normal(size=(m, n)).cumsum(axis=0)
    gaps = np.zeros((m, n), bool)
    for _ in range(m * n // 60):
        start = rng.integers(m)
        gaps[start : start + rng.integers(3, 21), rng.integers(n)] = True
    index = pd.date_range("2020", periods=m, freq="h", name="when")
    return truth, pd.DataFrame(np.where(gaps, np.nan, truth), index).add_prefix("s")


def field(shape=(12, 30, 36), seed=0):
    """A smooth map for each day, with clouds, an empty day, and land in one corner."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(seed)
    truth = 15 + 20 * gaussian_filter(rng.normal(size=shape), (1.5, 3, 3))
    truth[:, :4, :5] = np.nan
    clouds = gaussian_filter(rng.normal(size=shape), (0, 2, 2)) > 0.1
    clouds[5] = True
    coords = {
        "time": pd.date_range("2020", periods=shape[0]),
        "lat": 40 - np.arange(shape[1]) / 2,
        "lon": np.arange(shape[2]) / 2,
    }
    return truth, xr.DataArray(np.where(clouds, np.nan, truth), coords, name="sst", attrs={"units": "degC"})
