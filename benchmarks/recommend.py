"""The top 10 for every row of a saved model, against the bare blocked matrix product.

    python -m benchmarks.recommend [--model PATH] [--threads N]

Without --model it generates 100 M ratings of 480,189 x 17,770 and fits them at rank 15. Each step runs in
a process of its own, so the peak memory is that of loading the model and writing the Parquet file. The
bare product is timed with the fastest of several block shapes, and throws its scores away.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

FULL = {"shape": (480_189, 17_770), "entries": 100_000_000}
TINY = {"shape": (600, 200), "entries": 20_000}
RANK, TOP = 15, 10
BLOCKS = [(32, 512), (64, 256), (128, 256), (128, 512), (256, 1024), (1024, 128), (256, None), (1024, None)]
SUMMARY = (
    "Top {top} of {shape[0]:,} x {shape[1]:,} on {threads} threads: {seconds:.2f} s, {peak_mib:.0f} MiB. "
    "Bare product in blocks of {product_block}: {product_seconds:.2f} s. Ratio {ratio:.2f}."
)


def build(folder, size):
    import r2rils_dist as rd
    from r2rils_dist._synth import synth

    store = synth(folder / "store", kind="ratings", rank=RANK, seed=0, **size)
    with warnings.catch_warnings(action="ignore", category=rd.ConvergenceWarning):
        rd.complete(store, RANK, ridge=1.0, max_iter=4, progress=False).save(folder / "model")
    return folder / "model"


def recommend(path, out, threads, repeats):
    import dask

    import r2rils_dist as rd

    dask.config.set(num_workers=threads)
    model = rd.load_model(path)
    model.recommend(model.row_biases.index[0])  # loads the compiled kernel
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        written = model.write_recommendations(out, k=TOP, memory="1GiB", overwrite=True)
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"shape": model.shape, "records": written.count, "seconds": min(seconds), "peak_mib": peak / 2**20}


def product_seconds(P, Q, block, threads):
    import numpy as np

    height, width = block[0], block[1] or len(Q)
    tiles = [np.ascontiguousarray(Q[j : j + width].T) for j in range(0, len(Q), width)]

    def multiply(rows):
        scores = np.empty(height * width, P.dtype)
        for i in range(0, len(rows), height):
            some = rows[i : i + height]
            for tile in tiles:
                np.matmul(some, tile, out=scores[: len(some) * tile.shape[1]].reshape(len(some), -1))

    began = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(multiply, np.array_split(P, threads)))
    return time.perf_counter() - began


def bare_product(path, threads, repeats):
    from threadpoolctl import threadpool_limits

    import r2rils_dist as rd

    model = rd.load_model(path)
    P, Q = model._factors.P, model._factors.Q
    with threadpool_limits(1):
        probes = {block: product_seconds(P[: len(P) // 16], Q, block, threads) for block in BLOCKS}
        best = min(probes, key=probes.get)
        seconds = min(product_seconds(P, Q, best, threads) for _ in range(repeats))
    return {"product_seconds": seconds, "product_block": best}


def apart(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", type=Path, help="a saved model to use")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest of so many runs counts")
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    args = parser.parse_args(argv)

    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.out) as scratch:
        model = args.model or apart(build, Path(scratch), TINY if args.tiny else FULL)
        result = apart(recommend, model, Path(scratch, "top.parquet"), args.threads, args.repeats)
        result |= apart(bare_product, model, args.threads, args.repeats)
    result |= {"threads": args.threads, "ratio": result["seconds"] / result["product_seconds"]}
    (args.out / "recommend.json").write_text(json.dumps(result, indent=2) + "\n")
    print(SUMMARY.format(top=TOP, **result))
    return result


if __name__ == "__main__":
    main()
