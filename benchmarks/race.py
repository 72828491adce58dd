"""Generated ratings: the time to reach each peer's final test error, and the cost of ``ridge="auto"``.

A peer runs 10 iterations, with its penalty tuned on the test set, which favours it. Our ridge is the one that
``"auto"`` chooses from the training entries. Each of our points is a whole call of ``complete`` on three
arrays, with that ridge and a given ``max_iter``.
"""

import warnings
from functools import cache

import numpy as np

import r2rils_dist as rd
from r2rils_dist._runtime.parallel import local_threads
from r2rils_dist._store.synth import ratings

from .harness import parser_for, plot_race, timed, write_table
from .peers import PEERS

PEER_ITERATIONS = 10


def tuned_curve(fit, penalty, error_of):
    """Halve or double the penalty while that helps. Returns it, and (seconds, error) as iterations grow."""

    @cache
    def run(penalty, iterations=PEER_ITERATIONS):
        seconds, predict = fit(penalty, iterations)
        print(
            f"  penalty {penalty:g}, {iterations} iterations: {seconds:.1f} s, {error_of(predict):.5f}",
            flush=True,
        )
        return seconds, error_of(predict)

    run(penalty, 1)  # warms the peer up
    for factor in (0.5, 2):
        while run(penalty * factor)[1] < run(penalty)[1]:
            penalty *= factor
    return penalty, [run(penalty, 2), run(penalty, 5), run(penalty)]


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--rank", type=int, default=15)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    args = parser.parse_args(argv)
    shape, entries = ((400, 200), 12_000) if args.tiny else ((70_000, 10_000), 10_000_000)
    train, test = ratings(shape, entries, args.rank)

    def error_of(predict):
        predicted = np.clip(np.nan_to_num(predict(*test[:2]), nan=train[2].mean()), 1, 5)
        return float(np.sqrt(np.mean((predicted - test[2]) ** 2)))

    def ours(repeats=3, **options):
        with warnings.catch_warnings(action="ignore"):
            runs = [timed(rd.complete, train, args.rank, progress=False, **options) for _ in range(repeats)]
        return (
            float(np.median([seconds for seconds, _ in runs])),
            error_of(runs[0][1].predict),
            runs[0][1].report,
        )

    def row(solver, penalty, iterations, seconds, error):
        return {
            "solver": solver,
            "penalty": penalty,
            "iterations": iterations,
            "seconds": seconds,
            "error": error,
        }

    ours(1, max_iter=1)  # loads the compiled code
    *auto, report = ours(1)
    ridge = report.ridge
    *fixed, fixed_report = ours(1, ridge=ridge)
    rows = [
        row("ours, converged", ridge, fixed_report.iterations, *fixed),
        row('ours, ridge="auto"', ridge, report.iterations, *auto) | {"ratio": auto[0] / fixed[0]},
    ]
    counts = [k for k in (1, 2, 3, 4, 5, 6, 8, 11) if k < fixed_report.iterations]
    points = {k: ours(3 if k < 5 else 1, ridge=ridge, max_iter=k)[:2] for k in counts}
    points[fixed_report.iterations] = tuple(fixed)
    curves = {"r2rils-dist": list(points.values())}
    for name in args.peers:
        peer, first = PEERS[name]
        with peer(train, shape, args.rank, local_threads()) as fit:
            penalty, curves[name] = tuned_curve(fit, first, error_of)
        seconds, error = curves[name][-1]
        rows.append(row(name, penalty, PEER_ITERATIONS, seconds, error))
        k = next((k for k, point in points.items() if point[1] <= error), None)
        if k is None:
            rows.append({"solver": f"ours never reaches {name}'s error"})
        else:
            rows.append(
                row(f"ours, to {name}'s error", ridge, k, *points[k]) | {"ratio": seconds / points[k][0]}
            )
    plot_race(args.out, f"race-{args.rank}", f"{entries:,} ratings, rank {args.rank}", curves)
    return write_table(args.out, f"race-{args.rank}", rows)


if __name__ == "__main__":
    main()
