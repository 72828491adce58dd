"""The paper's 1000 x 1000 case at oversampling 2.5, to 1e-10: ours beside the plain method.

The plain method is Algorithm 1 as the paper runs it: an explicit sparse matrix, and SciPy's LSQR to machine
precision or 4,000 steps. Its clock stops at 1e-10 and leaves out the error's cost; ours runs to its own end.
"""

import time
import warnings

import numpy as np
import scipy.sparse.linalg

import r2rils_dist as rd
from benchmarks import planted

from .harness import parser_for, plot_race, timed, write_table

TARGET = 1e-10


def col_norm(A):
    return A / np.linalg.norm(A, axis=0)


def plain_estimates(problem):
    """Each iteration's rank-r estimate, as two factors."""
    (m, n), r, rows, cols = problem.shape, problem.rank, problem.rows, problem.cols
    U, _, Vt = scipy.sparse.linalg.svds(problem.observed.tocsr(), r, v0=np.ones(min(m, n)))
    V = Vt.T
    unknowns = np.hstack([rows[:, None] * r + np.arange(r), (m + cols[:, None]) * r + np.arange(r)]).ravel()
    pointers = np.arange(len(rows) + 1) * 2 * r
    for t in range(1, 301):
        system = scipy.sparse.csr_array((np.hstack([V[cols], U[rows]]).ravel(), unknowns, pointers))
        solution = scipy.sparse.linalg.lsqr(system, problem.values, atol=1e-15, btol=1e-15, iter_lim=4000)[0]
        A, B = np.split(solution.reshape(-1, r), [m])
        (left, L), (right, R) = np.linalg.qr(np.hstack([U, A])), np.linalg.qr(np.hstack([B, V]))
        W, values, Zt = np.linalg.svd(L @ R.T)
        yield left @ W[:, :r] * values[:r], right @ Zt[:r].T
        weight = 1 + np.sqrt(2) if t > 40 and t % 5 == 0 else 1
        U, V = col_norm(weight * U + col_norm(A)), col_norm(weight * V + col_norm(B))


def plain_curve(problem):
    points, seconds, began = [], 0.0, time.perf_counter()
    for estimate in plain_estimates(problem):
        seconds += time.perf_counter() - began
        points.append((seconds, problem.rel_rmse(estimate)))
        if points[-1][1] < TARGET:
            break
        began = time.perf_counter()
    return points


def ours(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        seconds, model = timed(
            rd.complete, problem.observed, problem.rank, ridge=0, progress=False, **options
        )
    return seconds, problem.rel_rmse(model), model.report


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    case = ((40, 40), (2, 1), 4) if args.tiny else ((1000, 1000), planted.CONDITION_10, 2.5)
    rows = []
    for seed in range(args.seeds):
        problem = planted.uniform(*case, seed=seed)
        seconds, error, report = sorted((ours(problem) for _ in range(5)), key=lambda run: run[0])[2]
        plain = plain_curve(problem)
        rows.append(
            {
                "seed": seed,
                "plain seconds": plain[-1][0],
                "plain iterations": len(plain),
                "plain error": plain[-1][1],
            }
            | {"seconds": seconds, "passes": report.passes, "error": error, "ratio": plain[-1][0] / seconds}
        )
    curve = [ours(problem, max_iter=k)[:2] for k in range(1, report.iterations + 1, 2)] + [(seconds, error)]
    title = "{} x {}, oversampling {}".format(*case[0], case[2])
    plot_race(args.out, "plain", title, {"r2rils-dist": curve, "plain, SciPy": plain}, log_error=True)
    return write_table(args.out, "plain", rows)


if __name__ == "__main__":
    main()
