"""Generated ratings with 100 true factors of decaying strength: our time to reach each peer's test error.

A peer's settings are tuned on the test set, which favours it. Ours are the default fit, and a fixed ridge
that a search on the training entries chose. Each of our points is a whole call of ``complete`` on three
arrays, with a given ``max_iter``.
"""

from functools import cache

from .data import generated
from .harness import ITERATIONS, complete, parser_for, plot_race, threads, timed, write_table
from .peers import RATING_PEERS
from .tuning import described, kept, tuned

QUICK_SECONDS = 30  # a peer that ends sooner is also run for a half and a quarter of its iterations


def searched_ridge(out, data, rank):
    return kept(
        out, f"{data.name}-ridge-{rank}", lambda: complete(data.train, rank, prior="ridge").report.ridge
    )


def peer_runs(args, data, name):
    """Its settings, seconds and error, the tuned run last."""
    peer, grids = RATING_PEERS[name]
    label = f"{data.name}-{name}" + ("" if "rank" in grids else f"-{args.rank}")
    with peer(data, args.rank, 1 if args.tune else threads()) as fit:

        def run(settings):
            seconds, predict = fit(**settings)
            return settings, seconds, data.rmse(predict)

        best, _ = tuned(args, label, grids, lambda **settings: run(settings)[2])
        if args.tune:
            return []
        fit(**best | {"iterations": 1})  # warms the peer up
        whole = run(best)
        shorter = (4, 2) if whole[1] < QUICK_SECONDS and not args.tiny else ()
        return [*(run(best | {"iterations": best["iterations"] // part}) for part in shorter), whole]


def our_runs(data, rank, options, targets):
    """For each target error, the first run that reaches it; then the whole fit; then all as a curve."""

    @cache
    def run(**limit):
        seconds, model = timed(complete, data.train, rank, **options, **limit)
        return {"iterations": model.report.iterations, "seconds": seconds, "error": data.rmse(model.predict)}

    complete(data.train, rank, max_iter=1, **options)  # loads the compiled code
    whole, short = run(), []
    reachable = min((target for target in targets if whole["error"] <= target), default=float("inf"))
    for count in ITERATIONS:
        short.append(run(max_iter=count))
        if short[-1]["error"] <= reachable or short[-1]["iterations"] >= whole["iterations"]:
            break
    runs = [*short, whole]
    firsts = [next((run for run in runs if run["error"] <= target), None) for target in targets]
    return firsts, whole, [(run["seconds"], run["error"]) for run in runs]


def main(argv=None):
    parser = parser_for(__doc__, tunes=True)
    parser.add_argument("--rank", type=int, default=15)
    parser.add_argument("--peers", nargs="*", choices=RATING_PEERS, default=list(RATING_PEERS))
    parser.add_argument("--ridge", type=float, help="for the fixed ridge, in place of a search")
    args = parser.parse_args(argv)
    data = generated(args.out, "ratings", "tiny" if args.tiny else "10M")
    peers = {name: peer_runs(args, data, name) for name in args.peers}
    ridge = args.ridge or searched_ridge(args.out, data, args.rank)
    if args.tune:
        return []

    curves = {name: [run[1:] for run in runs] for name, runs in peers.items()}
    targets = [(name, *run) for name, runs in peers.items() for run in runs]
    rows = [
        {"solver": name, "settings": described(settings), "seconds": seconds, "error": error}
        for name, settings, seconds, error in targets
    ]
    for label, options in {"ours, default": {}, f"ours, ridge {ridge:.3g}": {"ridge": ridge}}.items():
        firsts, whole, curves[label] = our_runs(data, args.rank, options, [target[3] for target in targets])
        rows.append({"solver": label, "settings": "to its end", **whole})
        for (name, settings, seconds, _), first in zip(targets, firsts, strict=True):
            goal = f"the error of {name} after {settings['iterations']}"
            reached = (
                {"settings": f"to {goal}", **first, "ratio": seconds / first["seconds"]} if first else {}
            )
            rows.append({"solver": label, "settings": f"never reaches {goal}"} | reached)
    plot_race(args.out, f"race-{args.rank}", f"{len(data.train[0]):,} ratings, rank {args.rank}", curves)
    return write_table(args.out, f"race-{args.rank}", rows)


if __name__ == "__main__":
    main()
