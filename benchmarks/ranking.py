"""Implicit factors at rank 64, against the ALS of implicit and of Spark, each tuned on the test set.

small     NDCG@10 on ml-latest-small and Last.fm, with no option but the rank
gowalla   recall@20 on Gowalla, from its files as they are, at ranks 64 and 256
speed     with settings given, our time to each peer's final NDCG@10; and what the search costs
scale     100 million generated interactions of 200,000 columns, with neighbours, on two workers,
          against the memory plan

A peer gets every entry as one interaction. The speed and scale cases score 5,000 rows.
What neighbours and times add is measured in ``lists.py``.
"""

import re
import subprocess
import sys
import tempfile
import time
from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse

import r2rils_dist as rd

from . import data as sets
from .harness import ITERATIONS, MIB, complete, parser_for, peak_memory, run_cases, threads, timed
from .peers import INTERACTION_PEERS
from .tuning import described, tuned

K, SCORED_ROWS = 10, 5_000


def ndcg_on(data):
    """A function from the factors to their NDCG@10, which shares no code with ``evaluate_ranking``."""
    train, test = (
        scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, cols)), shape=data.shape)
        for rows, cols, _ in (data.train, data.test)
    )
    rows = np.flatnonzero((np.diff(train.indptr) > 0) & (np.diff(test.indptr) > 0))
    rows, gains = np.random.default_rng(0).permutation(rows)[:SCORED_ROWS], 1 / np.log2(np.arange(K) + 2)
    unseen = np.bincount(train.indices, minlength=data.shape[1]) == 0

    def of_rows(some, P, Q):
        losses = np.where(train[some].toarray() | unseen, np.inf, -P[some] @ Q.T)
        top = np.argpartition(losses, K)[:, :K]
        top = np.take_along_axis(top, np.take_along_axis(losses, top, 1).argsort(), 1)
        relevant = test[some].toarray()
        return np.take_along_axis(relevant, top, 1) @ gains / gains.cumsum()[relevant.sum(1).clip(max=K) - 1]

    blocks = np.array_split(rows, len(rows) // 250 + 1)
    return lambda P, Q: float(np.concatenate([of_rows(some, P, Q) for some in blocks]).mean())


def factors_of(model, shape):
    """Dense and by position, with the columns' biases as one more factor."""
    P, Q = model.row_factors.assign(bias=1.0), model.col_factors.assign(bias=model.col_biases)
    return [
        F.reindex(range(size), fill_value=0).to_numpy(np.float32)
        for F, size in zip((P, Q), shape, strict=True)
    ]


def peer_row(args, data, name, timing=False):
    peer, grids = INTERACTION_PEERS[name]
    ones = data._replace(train=(*data.train[:2], np.ones(len(data.train[0]), np.float32)))
    ndcg, label = ndcg_on(data), f"{data.name}-{name}-{args.rank}"
    with peer(ones, args.rank, threads() if timing else 1) as fit:
        best, loss = tuned(args, label, grids, lambda **given: -ndcg(*fit(**given)[1]))
        row = {"data": data.name, "solver": name, "settings": described(best), "NDCG": -loss}
        if timing:
            fit(**best | {"iterations": 1})  # warms the peer up
            seconds, factors = fit(**best)
            row |= {"NDCG": ndcg(*factors), "seconds": seconds}
    return row


def default_fit(name, train, test, rank, k, **reading):
    began = time.process_time()
    model = complete(train, rank, feedback="implicit", neighbors=False, **reading)
    spent, found = time.process_time() - began, model.evaluate_ranking(test, k, **reading)
    settings = described({"rank": rank, "ridge": model.report.ridge, "zero_weight": model.report.zero_weight})
    ours = {"solver": "ours", "settings": settings, "NDCG": found.ndcg, "recall": found.recall}
    yield {"data": name, **ours, "CPU seconds": spent}
    yield {"data": name, "solver": "most popular", "NDCG": found.popular.ndcg, "recall": found.popular.recall}


def small(args):
    for read in () if args.data is None else (sets.movielens, sets.lastfm):
        yield from compare_defaults(args, read(args.data))
    if args.tiny:
        yield from compare_defaults(args, sets.generated(args.out, "interactions", "tiny"))


def compare_defaults(args, data):
    yield from (peer_row(args, data, name) for name in args.peers if name != "spark")
    if not args.tune:
        yield from default_fit(data.name, data.train, data.test, args.rank, K)


def gowalla(args):
    for rank in () if args.data is None or args.tune else (64, 256):
        yield from default_fit("gowalla", *sets.gowalla_files(args.data), rank, 20, layout="lists")


def speed(args):
    if args.data is not None and "gowalla" in args.sets:
        yield from race(args, sets.gowalla(args.data))
    if "generated" in args.sets:
        yield from race(args, sets.generated(args.out, "interactions", "tiny" if args.tiny else "10M"))


def race(args, data):
    peers = [peer_row(args, data, name, timing=not args.tune) for name in args.peers]
    yield from peers
    if args.tune:
        return
    ndcg = ndcg_on(data)

    @cache
    def run(**options):
        seconds, model = timed(
            complete, data.train, args.rank, feedback="implicit", neighbors=False, **options
        )
        row = {"data": data.name, "solver": "ours", "NDCG": ndcg(*factors_of(model, data.shape))}
        return row | {"seconds": seconds, "iterations": model.report.iterations}, model.report

    complete(data.train, args.rank, feedback="implicit", ridge=0.01, zero_weight=10, max_iter=1)  # warms up
    search, report = run()
    given = {"ridge": report.ridge, "zero_weight": report.zero_weight}
    whole = run(**given)[0]
    yield whole | {"settings": described(given)}
    yield search | {"settings": "searched", "cost in fits": search["seconds"] / whole["seconds"]}
    for peer in peers:
        counts = (count for count in ITERATIONS if count < whole["iterations"])
        runs = (run(**given, max_iter=count)[0] for count in counts)
        first = next((row for row in runs if row["NDCG"] >= peer["NDCG"]), whole)
        if first["NDCG"] >= peer["NDCG"]:
            yield first | {"settings": f"to {peer['solver']}'s", "ratio": peer["seconds"] / first["seconds"]}
        else:
            yield whole | {"settings": f"never reaches {peer['solver']}'s"}


def scale(args):
    """The real commands, in processes of their own."""
    shape, entries = sets.SIZES["tiny"] if args.tiny else ((1_000_000, 200_000), 10**8)
    r2rils, store = [sys.executable, "-m", "r2rils_dist"], args.out / "kept" / f"interactions-{entries}"
    test = store.with_suffix(".parquet")
    if not store.exists():
        size = ["--shape", *map(str, shape), f"--entries={entries}", "--rank=8"]
        store.parent.mkdir(parents=True, exist_ok=True)
        made = ["synth", "--kind=interactions", *size, f"--test={test}", f"--out={store}", "--overwrite"]
        subprocess.run([*r2rils, *made], check=True, stdout=subprocess.DEVNULL)
    if args.tune:
        return
    options = [f"--rank={args.rank}", "--feedback=implicit", "--ridge=0.01", "--zero-weight=10"]
    options += ["--neighbors", f"--max-iter={args.max_iter}"]
    options += ["--workers=2", "--threads=1", "--memory=2GiB"]
    with tempfile.TemporaryDirectory(dir=args.out) as folder:
        command = [*r2rils, "fit", store, *options, f"--out={folder}/model"]
        with (
            subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
            ) as process,
            peak_memory(process.pid) as peaks,
        ):
            log = process.communicate()[1]
        (args.out / "ranking-scale.log").write_text(log)
        if process.returncode:
            raise SystemExit(f"The fit failed:\n{log}")
        model = rd.load_model(f"{folder}/model")
        pairs = pd.read_parquet(test)
        scored = pairs[
            pairs.row.isin(pairs.row.drop_duplicates().sample(frac=1, random_state=0)[:SCORED_ROWS])
        ]
        found, report, client = model.evaluate_ranking(scored), model.report, peaks.pop(process.pid, 0)
    row = {"entries": entries, "iterations": report.iterations, "seconds": report.seconds, "NDCG": found.ndcg}
    row |= {"most popular": found.popular.ndcg, "client MiB": client // MIB}
    plan = " ".join(re.findall(r"(?i)memory plan.*", log))
    yield row | {"worker MiB": max(peaks.values(), default=0) // MIB, "plan": plan}


CASES = {case.__name__: case for case in (small, gowalla, speed, scale)}


def main(argv=None):
    parser = parser_for(__doc__, tunes=True)
    sets.add_data_argument(parser)
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--max-iter", type=int, default=100, help="of the scale case")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=INTERACTION_PEERS, default=list(INTERACTION_PEERS))
    both = ["gowalla", "generated"]
    parser.add_argument("--sets", nargs="+", choices=both, default=both, help="those of the speed case")
    return run_cases(parser.parse_args(argv), "ranking", CASES)


if __name__ == "__main__":
    main()
