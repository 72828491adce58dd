"""A catalogue's shape, where both sides are large and most rows are short: 7.6 million of 500,000 x 200,000.

ratings       the default fit at ranks 7, 15 and 63, and LIBMF and cmfrec
interactions  our time to the NDCG@10 of implicit, with our settings given
workers       the default fit at rank 63 on two worker processes

A peer's settings are tuned on the test entries, which favours it. All settings are found at an eighth of the
size, where rows and columns have the same counts. Times run from three arrays in memory to a fitted model.
"""

import tempfile
from pathlib import Path

import r2rils_dist as rd

from .data import long_tailed, long_tailed_file
from .harness import ITERATIONS, complete, fit_command, parser_for, run_cases, threads, timed
from .peers import INTERACTION_PEERS, RATING_PEERS
from .ranking import factors_of, ndcg_on
from .ranks import compared
from .tuning import Grid, described, kept, tuned

TUNING_SCALE, TINY_SCALE = 0.125, 0.002
FACTORS = 64  # for interactions

# The tuning starts near its end. Short rows want a stronger penalty than those of the other benchmarks.
_STARTS = {
    "libmf": {"penalty": 0.11, "rank": 256, "iterations": 10},
    "libmf-quick": {"penalty": 0.11},
    "cmfrec-scaled": {"penalty": 0.16},
}
_CMFREC_RANK = 7


def _at(args, kind, scale):
    return long_tailed(args.out, kind, TINY_SCALE if args.tiny else scale)


def _best(args, kind, name, peer, grids, rank, loss_on):
    data = _at(args, kind, TUNING_SCALE)
    grids = {
        key: Grid(grid.values, _STARTS.get(name, {}).get(key, grid.start)) for key, grid in grids.items()
    }
    loss = loss_on(data)
    with peer(data, rank, 1) as fit:
        return tuned(args, f"{data.name}-{name}-{rank}", grids, lambda **given: loss(fit(**given)[1]))[0]


def ratings(args):
    for name in (name for name in args.peers if name in RATING_PEERS):
        peer, grids = RATING_PEERS[name]
        best = _best(args, "ratings", name, peer, grids, _CMFREC_RANK, lambda data: data.rmse)
        if args.tune:
            continue
        data = _at(args, "ratings", args.scale)
        with peer(data, _CMFREC_RANK, threads()) as fit:
            seconds, predict = fit(**best)
        settings = described({"rank": _CMFREC_RANK} | best)
        yield {"case": f"{name}, {settings}", "seconds": seconds, "error": data.rmse(predict)}
    for rank in () if args.tune else args.ranks:
        file = long_tailed_file(args.out, "ratings", TINY_SCALE if args.tiny else args.scale)
        yield compared(args, "ours", file, rank)


def interactions(args):
    def searched():
        report = complete(small.train, rank, feedback="implicit", neighbors=False).report
        return {"ridge": report.ridge, "zero_weight": report.zero_weight}

    def loss_on(data):
        ndcg = ndcg_on(data)
        return lambda factors: -ndcg(*factors)

    small, rank, (peer, grids) = (
        _at(args, "interactions", TUNING_SCALE),
        FACTORS,
        INTERACTION_PEERS["implicit"],
    )
    best = _best(args, "interactions", "implicit", peer, grids, rank, loss_on)
    given = kept(args.out, f"{small.name}-settings-{rank}", searched)
    if args.tune:
        return
    data = _at(args, "interactions", args.scale)
    ndcg = ndcg_on(data)
    with peer(data, rank, threads()) as fit:
        their_seconds, factors = fit(**best)
    goal = ndcg(*factors)
    yield {"case": f"implicit, {described(best)}", "seconds": their_seconds, "NDCG": goal}

    complete(data.train, rank, feedback="implicit", max_iter=1, **given)  # loads the compiled code
    for count in ITERATIONS:
        seconds, model = timed(complete, data.train, rank, feedback="implicit", max_iter=count, **given)
        row = {"case": f"ours, {described(given)}", "seconds": seconds, "iterations": model.report.iterations}
        row["NDCG"] = ndcg(*factors_of(model, data.shape))
        if row["NDCG"] >= goal or model.report.iterations < count:
            break
    yield row | ({"ratio": their_seconds / seconds} if row["NDCG"] >= goal else {})


def workers(args):
    """The real command, whose time includes starting the workers and saving the model."""
    if args.tune:
        return
    data, flags = (
        _at(args, "ratings", args.scale),
        [f"--rank={max(args.ranks)}", "--workers=2", "--threads=1"],
    )
    for name, checkout in {"ours": None, **({"the other": args.against} if args.against else {})}.items():
        with tempfile.TemporaryDirectory(dir=args.out) as folder:
            store = rd.ingest(data.train, f"{folder}/store", client=False)
            seconds, (model, peaks) = timed(fit_command, store, *flags, checkout=checkout)
            yield {"case": name, "seconds": seconds, "error": model.evaluate(data.test).rmse, **peaks}


CASES = {case.__name__: case for case in (ratings, interactions, workers)}


def main(argv=None):
    parser, peers = parser_for(__doc__, tunes=True), ["libmf", "libmf-quick", "cmfrec", "cmfrec-scaled"]
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies rows, columns and entries")
    parser.add_argument("--ranks", nargs="*", type=int, default=[7, 15, 63], help="of our fits of ratings")
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers, help="for ratings")
    parser.add_argument(
        "--against", type=Path, metavar="PATH", help="another checkout, for ratings and workers"
    )
    return run_cases(parser.parse_args(argv), "long-tail", CASES)


if __name__ == "__main__":
    main()
