"""``fill``: its errors and intervals on public data, and its time and memory on a large Zarr array.

The large array is filled by ``r2rils fill``, and beside that ingested and fitted, each in a process of its
own with two workers of 2 GiB.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import r2rils_dist as rd

from .harness import MIB, parser_for, peak_memory, run_cases

NORMAL_90 = 1.645
MAP = (250, 400)


class Case(NamedTuple):
    data: Any
    truth: np.ndarray
    hidden: np.ndarray
    rank: int


def sea(days, cloudy, folder):
    """Some days under the clouds of others. A pixel that is then never seen is not scored."""
    import xarray as xr

    dataset = xr.load_dataset(folder / "alboran-sst.nc")
    data = dataset.SST.where(dataset.mask == 1)
    truth, hidden = data.to_numpy(), np.zeros(data.shape, bool)
    hidden[days] = np.isnan(truth[cloudy]) & ~np.isnan(truth[days])
    data = data.where(~hidden)
    return Case(data, truth, hidden & data.notnull().any("time").to_numpy(), 5)


def metro(mask, folder, shuffled=False):
    from scipy.io import loadmat

    counts, draw = loadmat(folder / "hangzhou-metro.mat")["tensor"], np.random.RandomState(1000).rand
    truth = np.where(counts == 0, np.nan, counts).reshape(80, -1).T
    hidden = np.broadcast_to(mask(draw), counts.shape).reshape(80, -1).T & ~np.isnan(truth)
    if shuffled:
        order = np.random.default_rng(0).permutation(len(truth))
        truth, hidden = truth[order], hidden[order]
    times = pd.date_range("2019", periods=len(truth), freq="10min")
    return Case(
        pd.DataFrame(np.where(hidden, np.nan, truth), times).add_prefix("station "), truth, hidden, 10
    )


METRO_MASKS = {
    "random": lambda draw: draw(80, 25, 108) < 0.4,
    "days of a station": lambda draw: draw(80, 25, 1) < 0.4,
    "blackouts": lambda draw: np.repeat(draw(450) < 0.3, 6).reshape(25, 108),
}
CASES = {
    "sea, clouds 1": partial(sea, [0, 1, 3], [4, 5, 2]),
    "sea, clouds 2": partial(sea, [0, 2, 6], [5, 4, 5]),
    **{f"metro, {name}": partial(metro, mask) for name, mask in METRO_MASKS.items()},
    **{f"metro, {name}, shuffled": partial(metro, mask, shuffled=True) for name, mask in METRO_MASKS.items()},
}


def rmse(case, filled):
    return float(np.sqrt(np.mean(np.square(np.asarray(filled) - case.truth)[case.hidden])))


def score(case, filled, std):
    """The RMSE, and the share that the 90 % intervals hold: in all, and in each fifth of the predictions."""
    values, std, truth = (np.asarray(each)[case.hidden] for each in (filled, std, case.truth))
    inside = (np.abs(values - truth) < NORMAL_90 * std)[np.argsort(values)]
    return rmse(case, filled), float(inside.mean()), [float(x.mean()) for x in np.array_split(inside, 5)]


def interpolation(case):
    """Linear, as pandas and SciPy do it: in time for a table, and over each day's map for a cube."""
    from scipy.interpolate import griddata

    if isinstance(case.data, pd.DataFrame):
        return case.data.interpolate(limit_direction="both")
    maps = case.data.to_numpy().copy()
    for values, hidden in zip(maps, case.hidden, strict=True):
        if hidden.any():
            known = ~np.isnan(values)
            points = np.argwhere(known), values[known], np.argwhere(hidden)
            linear = griddata(*points)
            values[hidden] = np.where(np.isnan(linear), griddata(*points, "nearest"), linear)
    return maps


def accuracy(args):
    for name, make in CASES.items():
        case = make(args.data)
        error, held, fifths = score(case, *rd.fill(case.data, case.rank, return_std=True, seed=args.seed))
        yield {
            "case": name,
            "low rank": rmse(case, rd.fill(case.data, case.rank, ordered=False, seed=args.seed)),
            "interpolation": rmse(case, interpolation(case)),
            "fill": error,
            "90 % holds": held,
            "in a fifth, least": min(fifths),
            "most": max(fifths),
        }


def weather(days, shape):
    """Five patterns with seasons, waves that travel across the map, and noise."""
    rng, t = np.random.default_rng(days[0]), days[:, None, None]
    y, x = np.ogrid[: shape[0], : shape[1]]
    values = 15 + 0.1 * rng.standard_normal((len(days), *shape), np.float32)
    for k in range(1, 6):
        values += np.float32(np.sin(k * t / 58 + k)) * np.float32(np.sin(k * x / 70) * np.cos(k * y / 50 + k))
    for k in range(1, 13):
        along = np.float32(np.sin(x / (3 + k) + t * np.sqrt(k) / 3))
        values += along * np.float32(0.2 * np.sin(y / (16 - k) - t / np.sqrt(k + 1)))
    return values


def write_cube(path, cells, shape):
    """A third of each day's map lies under clouds of 25 x 25 cells."""
    import zarr

    days = np.arange(cells // np.prod(shape))
    names = ("time", "lat", "lon")
    cube = zarr.create_array(
        path, shape=(len(days), *shape), chunks=(20, *shape), dtype="f4", dimension_names=names
    )
    for part in np.split(days, days[20::20]):
        clouds = np.random.default_rng([1, part[0]]).random((len(part), *np.array(shape) // 25)) < 1 / 3
        cube[part[0] : part[-1] + 1] = np.where(
            clouds.repeat(25, 1).repeat(25, 2), np.nan, weather(part, shape)
        )
    return cube


INGEST_AND_FIT = """
import sys, dask, dask.array as da, r2rils_dist as rd
from distributed import Client, LocalCluster

if __name__ == "__main__":
    cube = da.from_zarr(sys.argv[1])
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})  # as r2rils does
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GiB", **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        rd.complete(cube.reshape(len(cube), -1), 5, client=client, memory="2GiB", progress=False)
"""


def measured(*words, scratch):
    def cpu():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began, cpu_began, env = time.perf_counter(), cpu(), os.environ | {"TMPDIR": scratch}
    with (
        subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL, env=env) as process,
        peak_memory(process.pid) as peaks,
    ):
        if process.wait():
            raise SystemExit("The command failed.")
    row = {"seconds": time.perf_counter() - began, "CPU seconds": cpu() - cpu_began}
    return row | {"client MiB": peaks.pop(process.pid, 0) // MIB, "worker MiB": max(peaks.values()) // MIB}


def scale(args):
    import zarr

    cells, shape = (100_000, (50, 50)) if args.tiny else (int(args.cells), MAP)
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        source, out = Path(folder, "cube.zarr"), Path(folder, "filled.zarr")
        cube = write_cube(source, cells, shape)
        flags = "--rank=5", "--workers=2", "--memory=2GiB", f"--out={out}", *["--std"] * args.std
        ours = measured("-m", "r2rils_dist", "fill", source, *flags, scratch=folder)
        errors = (zarr.open_array(out)[20:40] - weather(np.arange(20, 40), shape))[np.isnan(cube[20:40])]
        yield {"job": "fill", "cells": cube.size, **ours, "RMSE": float(np.sqrt(np.mean(errors**2)))}
        base = measured("-c", INGEST_AND_FIT, source, scratch=folder)
        ratios = {f"fill's {key} over these": ours[key] / base[key] for key in ("seconds", "CPU seconds")}
        yield {"job": "ingest and fit", "cells": cube.size, **base, **ratios}


def main(argv=None):
    cases, parser = {"accuracy": accuracy, "scale": scale}, parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the public data sets")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cells", type=float, default=5e8, help="of the large array")
    parser.add_argument("--std", action="store_true", help="give the large array error bars too")
    parser.add_argument("--scratch", help="a folder with room for 30 bytes a cell")
    return run_cases(parser.parse_args(argv), "fill", cases)


if __name__ == "__main__":
    main()
