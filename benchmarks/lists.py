"""What neighbours and times add to the factors' lists, and what they cost, at rank 64.

neighbors   Gowalla, Last.fm, ml-latest-small and Online Retail, split at random: each part alone, and the fit
time        Online Retail and ml-latest-small, tested on the last tenth; and a log whose times mean nothing
similar     how often a column's similar ones are among the held-out interactions of a row that has it
cost        the fit and the listing of all rows, against the same without neighbours or without times
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import r2rils_dist as rd

from . import data as sets
from .harness import complete, parser_for, run_cases, timed

PAIR = ["user", "item"]


def as_log(entries):
    return pd.DataFrame(dict(zip([*PAIR, "value"], entries, strict=True)))


def random_splits(args):
    """The name, the training and test pairs, and the length of the lists."""
    if args.tiny:
        data = sets.generated(args.out, "interactions", "tiny")
        yield data.name, as_log(data.train), as_log(data.test), 10
    for read in () if args.data is None else (sets.gowalla, sets.lastfm, sets.movielens):
        data = read(args.data)
        yield data.name, as_log(data.train), as_log(data.test), 20 if read is sets.gowalla else 10
    if args.data is not None:
        pairs = retail(args.data)[PAIR].drop_duplicates()
        held = np.random.RandomState(0).random_sample(len(pairs)) < 0.1
        yield "online-retail", pairs[~held], pairs[held], 10


def retail(folder):
    return pd.read_parquet(folder / "online-retail.parquet")[[*PAIR, "time"]]


def logs(args):
    if args.data is not None:
        yield "online-retail", retail(args.data)
        ratings = pd.read_csv(args.data / "ml-latest-small" / "ratings.csv")
        yield "ml-latest-small", ratings.iloc[:, [0, 1, 3]].set_axis([*PAIR, "time"], axis=1)
    log = as_log(sets.generated(args.out, "interactions", "tiny" if args.tiny else "1M").train)[PAIR]
    yield "random times", log.assign(time=np.random.default_rng(args.seed).random(len(log)))


def by_time(log):
    """The test leaves out the rows and columns that are new in it."""
    late = log.time > log.time.quantile(0.9)
    train, test = log[~late], log.loc[late, PAIR]
    return train, test[test.user.isin(train.user) & test.item.isin(train.item)]


def fit(args, train, **options):
    return complete(train, args.rank, feedback="implicit", seed=args.seed, **options)


def neighbors_alone(args, train):
    """The table under its usual settings, with the factors' part of the score set to zero."""
    model = fit(args, train, ridge=0.01, zero_weight=10, max_iter=1, neighbors=True)
    terms = model._blend.terms(False)
    blend = replace(model._blend, mixed=(terms._replace(factor_gain=0 * terms.factor_gain),))
    return rd.Model(model._predictor, model._rated, model.report, _blend=blend)


def neighbors(args):
    for name, train, test, k in random_splits(args):
        model = fit(args, train)
        both = model.evaluate_ranking(test, k)
        found = {
            "most popular": both.popular,
            "neighbors": neighbors_alone(args, train).evaluate_ranking(test, k),
            "factors": model.evaluate_ranking(test, k, neighbors=False),
            "the fit": both,
        }
        for measure in "recall", "ndcg":
            figures = {lists: getattr(ranking, measure) for lists, ranking in found.items()}
            yield {"data": name, "measure": f"{measure}@{k}", **figures, "chosen": model.report.neighbors}


def time(args):
    for name, log in logs(args):
        train, test = by_time(log)
        model, plain = fit(args, train, time="time"), fit(args, train[PAIR])
        new = test.merge(train[PAIR].drop_duplicates(), how="left", indicator=True).query("_merge != 'both'")
        for repeats in (False, True)[: 1 + (len(new) < len(test))]:
            wanted = test if repeats else new[PAIR]
            found, without = (
                each.evaluate_ranking(wanted, exclude_rated=not repeats) for each in (model, plain)
            )
            row = {
                "data": name,
                "repeats": repeats,
                "rows": found.rows,
                "popular now": found.popular_now.ndcg,
            }
            row |= {"own history": found.history.ndcg} if repeats else {}
            yield row | {"without times": without.ndcg, "with times": found.ndcg}


def similar(args):
    for name, train, test, _ in random_splits(args):
        model, row = fit(args, train, neighbors=True), {"data": name}
        asked = (
            train.loc[train.user.isin(test.user), PAIR].sample(frac=1, random_state=0).groupby("user").head(2)
        )
        for label, table in ("cosine", False), ("table", True):
            alike = model.similar(asked.item.unique(), k=10, neighbors=table)
            offers = asked.merge(alike, left_on="item", right_on="col")[["user", "similar"]]
            hits = offers.merge(test[PAIR], left_on=["user", "similar"], right_on=PAIR)
            row[label] = len(hits) / (10 * len(asked))
        yield row


def cost(args):
    """From stores, so that reading is in neither time."""

    def store(name, data, **options):
        return rd.ingest(data, args.out / f"{name}.zarr", feedback="implicit", overwrite=True, **options)

    def against(name, with_it, without):
        fit(args, with_it[0], **with_it[1] | {"zero_weight": 10, "max_iter": 1}).recommend(k=1)  # warms up
        (first, model), (second, plain) = (
            timed(fit, args, data, **given) for data, given in (with_it, without)
        )
        listing = [timed(each.recommend)[0] for each in (model, plain)]
        row = {"data": name, "fit seconds": first, "fit ratio": first / second}
        return row | {"listing seconds": listing[0], "listing ratio": listing[0] / listing[1]}

    tail = sets.long_tailed(args.out, "interactions", 0.002 if args.tiny else args.scale)
    for data in tail, *(() if args.data is None else (sets.gowalla(args.data),)):
        train = store("lists", data.train)
        yield against(data.name, (train, {"neighbors": True}), (train, {"neighbors": False}))
    for name, log in logs(args):
        train = by_time(log)[0]
        yield against(
            f"{name}, times", (store("timed", train, time="time"), {}), (store("lists", train[PAIR]), {})
        )


CASES = {case.__name__: case for case in (neighbors, time, similar, cost)}


def main(argv=None):
    parser = parser_for(__doc__)
    sets.add_data_argument(parser)
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="of the long-tailed interactions")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    return run_cases(parser.parse_args(argv), "lists", CASES)


if __name__ == "__main__":
    main()
