"""The top 10 for every row of a saved model, against the bare blocked matrix product.

    python -m benchmarks.recommend [--model PATH | --interactions] [--threads N]

Without --model it generates 100 M ratings of 480,189 x 17,770 and fits them at rank 15. Each step runs in
a process of its own, so the peak memory is that of loading the model and writing the Parquet file. The
bare product is timed with the fastest of several block shapes, and throws its scores away.

--interactions fits the long-tailed interactions at rank 64 instead. A model with neighbours is also timed
without them.
"""

import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from benchmarks.data import long_tailed
from benchmarks.harness import MIB, parser_for, peak_memory, timed, write_table

FULL = {"shape": (480_189, 17_770), "entries": 100_000_000}
TINY = {"shape": (600, 200), "entries": 20_000}
RANK, TOP = 15, 10
BLOCKS = [(32, 512), (64, 256), (128, 256), (128, 512), (256, 1024), (1024, 128), (256, None), (1024, None)]


def build(folder, size):
    import r2rils_dist as rd
    from r2rils_dist._store.synth import synth

    store = synth(folder / "store", kind="ratings", rank=RANK, seed=0, **size)
    with warnings.catch_warnings(action="ignore", category=rd.ConvergenceWarning):
        rd.complete(store, RANK, ridge=1.0, max_iter=4, progress=False).save(folder / "model")
    return folder / "model"


def build_implicit(folder, out, scale):
    import r2rils_dist as rd

    entries = long_tailed(out, "interactions", scale).train
    settings = {"feedback": "implicit", "ridge": 0.01, "zero_weight": 10, "neighbors": True, "max_iter": 4}
    with warnings.catch_warnings(action="ignore", category=rd.ConvergenceWarning):
        rd.complete(entries, 64, progress=False, **settings).save(folder / "model")
    return folder / "model"


def has_neighbors(path):
    import r2rils_dist as rd

    return rd.load_model(path).report.neighbors


def recommend(path, out, threads, neighbors=None):
    with peak_memory(os.getpid()) as peaks:
        import dask

        import r2rils_dist as rd

        dask.config.set(num_workers=threads)
        model = rd.load_model(path)
        model.recommend(model.row_biases.index[0], neighbors=neighbors)  # loads the compiled kernels
        options = {"k": TOP, "neighbors": neighbors, "memory": "2GiB", "overwrite": True}
        seconds, written = timed(model.write_recommendations, out, **options)
    return seconds, peaks[os.getpid()] / MIB, written.count


def product_seconds(P, Q, block, threads):
    import numpy as np

    from r2rils_dist._kernels import layout

    height, width = block[0], block[1] or len(Q)
    tiles = [np.ascontiguousarray(Q[j : j + width].T) for j in range(0, len(Q), width)]

    def multiply(rows):
        scores = layout.empty((height * width,), P.dtype)  # aligned, as ours is
        for i in range(0, len(rows), height):
            some = rows[i : i + height]
            for tile in tiles:
                np.matmul(some, tile, out=scores[: len(some) * tile.shape[1]].reshape(len(some), -1))

    with ThreadPoolExecutor(threads) as pool:
        return timed(lambda: list(pool.map(multiply, np.array_split(P, threads))))[0]


def bare_product(path, threads):
    from threadpoolctl import threadpool_limits

    import r2rils_dist as rd

    model = rd.load_model(path)
    P, Q = model._factors.P, model._factors.Q
    with threadpool_limits(1):
        probes = {block: product_seconds(P[: len(P) // 16], Q, block, threads) for block in BLOCKS}
        best = min(probes, key=probes.get)
        return product_seconds(P, Q, best, threads), best


def apart(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--model", type=Path, help="a saved model to use")
    parser.add_argument("--interactions", action="store_true", help="a model with neighbours")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest of so many runs counts")
    args = parser.parse_args(argv)

    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.out) as scratch:
        if args.interactions:
            model = apart(build_implicit, Path(scratch), args.out, 0.002 if args.tiny else 1.0)
        else:
            model = args.model or apart(build, Path(scratch), TINY if args.tiny else FULL)
        ours, plain, bare, blended = [], [], [], apart(has_neighbors, model)
        for _ in range(args.repeats):  # in turn, so that a slow spell of the machine hits both
            ours.append(apart(recommend, model, Path(scratch, "top.parquet"), args.threads))
            if blended:
                plain.append(apart(recommend, model, Path(scratch, "top.parquet"), args.threads, False)[0])
            bare.append(apart(bare_product, model, args.threads))
    seconds, peaks, records = zip(*ours, strict=True)
    product, block = min(bare, key=lambda run: run[0])
    row = {
        "records": records[0],
        "threads": args.threads,
        "seconds": min(seconds),
        "peak MiB": round(max(peaks)),
        "bare product, seconds": product,
        "its block": f"{block[0]} x {block[1] or 'all'}",
        "ratio": min(seconds) / product,
    }
    if blended:
        row |= {"without neighbours, seconds": min(plain), "ratio to that": min(seconds) / min(plain)}
    return write_table(args.out, "recommend", [row])


if __name__ == "__main__":
    main()
