"""The robust loss and the error bars, with no option but the rank unless said.

strays    the test error with some training values spoilt, beside the squared loss and clipping at quantiles
bars      what the 90 % intervals hold in each fifth of the predictions
recovery  exactly low-rank matrices with wrong entries, under loss="robust"
cost      the time of an iteration under each loss
"""

import numpy as np
import pandas as pd
import scipy.io

from r2rils_dist._store import as_store

from . import data as sets
from .harness import complete, parser_for, run_cases

SPOILT = ((0, 0), (0.01, 5), (0.05, 5), (0.01, 10))  # the share of the values, and their error in deviations


def split_table(name, table, share):
    rows, cols = np.nonzero(~np.isnan(table))
    held = (np.random.default_rng(0).random(table.shape) < share)[rows, cols]
    train, test = ((rows[side], cols[side], table[rows, cols][side]) for side in (~held, held))
    return sets.Data(name, table.shape, train, test)


def drugs(folder):
    """From Genomics of Drug Sensitivity in Cancer."""
    table = pd.read_csv(folder / "gdsc" / "ic50.csv", index_col=0).iloc[:, 2:].to_numpy()
    return split_table("drug responses", table, 0.1)


def metro(folder):
    """Passengers of the Hangzhou metro, from Tianchi."""
    table = scipy.io.loadmat(folder / "hangzhou-metro.mat")["tensor"].reshape(80, -1).T
    return split_table("metro", np.where(table == 0, np.nan, table), 0.4)


def counts():
    rng = np.random.default_rng(0)
    means = np.exp(3 + 0.6 * rng.normal(size=(300, 1)) + 0.6 * rng.normal(size=80))
    return split_table("Poisson counts", rng.poisson(means).astype(float), 0.2)


def public(args):
    """Each with its rank."""
    if args.tiny or args.data is None:
        return []
    return [(drugs(args.data), 20), (metro(args.data), 20), (sets.movielens(args.data), 15)]


def strays(args):
    for data, rank in public(args) or [(counts(), 3)]:
        rows, cols, clean = data.train
        for share, size in SPOILT[-1:] if args.tiny else SPOILT:
            rng = np.random.default_rng(1)
            errors = (rng.random(len(clean)) < share) * rng.choice([-size, size], len(clean))
            values = clean + errors * clean.std()
            clipped = values.clip(*np.quantile(values, [share / 2, 1 - share / 2]))
            models = {
                "squared": complete((rows, cols, values), rank, loss="squared"),
                "clipped, then squared": complete((rows, cols, clipped), rank, loss="squared"),
                "auto": complete((rows, cols, values), rank),
            }
            row = {"data": data.name, "spoilt": f"{share:.0%} by {size}", "chose": models["auto"].report.loss}
            yield row | {name: data.rmse(model.predict) for name, model in models.items()}


def bars(args):
    for data, rank in [(counts(), 3), *public(args)]:
        values, std = complete(data.train, rank).predict(*data.test[:2], return_std=True)
        inside = (np.abs(values - data.test[2]) < 1.645 * std)[np.argsort(values)]
        fifths = enumerate(np.array_split(inside, 5), 1)
        yield {"data": data.name} | {f"fifth {k}": round(100 * fifth.mean(), 1) for k, fifth in fifths}


def recovery(args):
    """Rank 5, and errors that are Gaussian and as large as the entries."""
    n, runs = (200, 1) if args.tiny else (1000, 10)
    for oversampling, share in ((5, 0.02), (5, 0.1), (3, 0.02))[: 1 if args.tiny else None]:
        errors = []
        for rng in map(np.random.default_rng, range(runs)):
            whole = rng.normal(size=(n, 5)) @ rng.normal(size=(5, n))
            rows, cols = np.nonzero(rng.random((n, n)) < oversampling * 5 * (2 * n - 5) / n**2)
            wrong = (rng.random(len(rows)) < share) * rng.normal(0, whole.std(), len(rows))
            model = complete((rows, cols, whole[rows, cols] + wrong), 5, loss="robust")
            estimate = model.predict(*np.indices((n, n)).reshape(2, -1)).reshape(n, n)
            errors.append(np.linalg.norm(estimate - whole) / np.linalg.norm(whole))
        row = {"oversampling": oversampling, "wrong": share, "runs": runs}
        yield row | {"within 1e-9": int(np.sum(np.array(errors) < 1e-9)), "median error": np.median(errors)}


def cost(args):
    """The fastest iteration of two fits under a given ridge, which has the least other work."""
    found = [sets.generated(args.out, "ratings", "tiny" if args.tiny else "10M")]
    for data in found + ([] if args.tiny else [sets.long_tailed(args.out, "ratings")]):
        store = as_store(data.train)
        for rank in (7,) if args.tiny else (7, 15, 63):
            seconds = dict.fromkeys(("squared", "robust"), np.inf)
            for loss in [*seconds] * 2:
                history = complete(store, rank, ridge=1, loss=loss, max_iter=5, tol=0).report.history
                seconds[loss] = min(seconds[loss], *np.diff([step.seconds for step in history]).tolist())
            yield (
                {"data": data.name, "rank": rank}
                | seconds
                | {"ratio": seconds["robust"] / seconds["squared"]}
            )


CASES = {"strays": strays, "bars": bars, "recovery": recovery, "cost": cost}


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    sets.add_data_argument(parser)
    return run_cases(parser.parse_args(argv), "robust", CASES)


if __name__ == "__main__":
    main()
