"""Our errors with no option but the rank, beside peers that are tuned on the test set. Times are CPU seconds.

ratings   ml-latest-small and Jester, against cmfrec and myFM's Gibbs sampler
features  ml-latest-small with the films' genres, against cmfrec: films with no ratings, and a random split
tables    scikit-learn's tables with a fifth of the cells hidden, against its imputers
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

import r2rils_dist as rd

from . import data as sets
from .harness import complete, parser_for, run_cases, timed
from .peers import RATING_PEERS
from .tuning import Grid, described, kept, tuned

GIBBS_SAMPLES = 200
FEATURE_WEIGHTS = Grid(tuple(4.0**power for power in range(-3, 5)), 4.0)


def cpu_timed(function, *args, **options):
    return timed(function, *args, clock=time.process_time, **options)


def our_row(data, rank, settings="", **options):
    complete(data.train, rank, max_iter=1, **options)  # loads the compiled code
    seconds, model = cpu_timed(complete, data.train, rank, **options)
    row = {"data": data.name, "solver": "ours", "settings": f"rank {rank}{settings}"}
    return row | {"RMSE": data.rmse(model.predict), "CPU seconds": seconds}


def cmfrec_rows(args, data, features=None):
    names = ("cmfrec", "cmfrec-scaled") if "cmfrec" in args.peers else ()
    return [cmfrec_row(args, data, name, features) for name in names]


def cmfrec_row(args, data, name, features):
    peer, grids = RATING_PEERS[name]
    told = {} if features is None else {"feature_weight": FEATURE_WEIGHTS}
    label = f"{data.name}-{name}-{args.rank}" + "-features" * bool(told)
    with peer(data, args.rank, 1, features=features) as fit:
        best, error = tuned(args, label, grids | told, lambda **given: data.rmse(fit(**given)[1]))
        seconds = kept(args.out, f"{label}/seconds", lambda: cpu_timed(fit, **best)[0])
    row = {"data": data.name, "solver": name, "settings": described(best)}
    return row | {"RMSE": error, "CPU seconds": seconds}


def gibbs(data, rank, samples):
    """myFM, told which columns each row has rated and which rows have rated each column."""
    import myfm

    rows, cols, values = data.train
    pattern = scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape=data.shape)

    def design(lines):
        scale = scipy.sparse.diags_array(np.maximum(lines.sum(axis=1), 1) ** -0.5)
        return scipy.sparse.csr_matrix(scipy.sparse.hstack([scipy.sparse.eye(lines.shape[0]), scale @ lines]))

    designs, (m, n) = (design(pattern), design(pattern.T)), data.shape

    def blocks(*sides):
        return [myfm.RelationBlock(ids, lines) for ids, lines in zip(sides, designs, strict=True)]

    model, options = (
        myfm.MyFMRegressor(rank, random_seed=0),
        {"n_iter": samples, "group_shapes": [m, n, n, m]},
    )
    seconds, _ = cpu_timed(model.fit, None, values.astype(float), blocks(rows, cols), **options)
    return {"RMSE": data.rmse(lambda *sides: model.predict(None, blocks(*sides))), "CPU seconds": seconds}


def ratings(args):
    found = [] if args.data is None else [sets.movielens(args.data), sets.jester(args.data)]
    for data in [sets.generated(args.out, "ratings", "tiny")] if args.tiny else found:
        yield from cmfrec_rows(args, data)
        if "myfm" in args.peers:
            samples = 20 if args.tiny else GIBBS_SAMPLES
            run = partial(gibbs, data, args.rank, samples)
            row = {"data": data.name, "solver": "myFM", "settings": f"{samples} samples"}
            yield row | kept(args.out, f"{data.name}-myfm-{args.rank}", run)
        for rank in () if args.tune else (args.rank,) if args.tiny else (args.rank, 63):
            yield our_row(data, rank)


def tiny_films():
    """Films whose genres decide their ratings; every fifth has all its ratings in the test set."""
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=100)
    rows, cols = np.nonzero(rng.random((150, 100)) < 0.3)
    values = rng.normal(kinds + 5 + rng.normal(0, 0.5, (150, 3))[:, kinds], 0.3)[rows, cols]
    train, test = ((rows[side], cols[side], values[side]) for side in (cols % 5 > 0, cols % 5 == 0))
    genres = pd.DataFrame({"genres": np.array(["Comedy|Drama", "Drama", "Horror"])[kinds]})
    return sets.Data("tiny-cold", (150, 100), train, test), genres


def features(args):
    if args.tiny:
        yield from with_genres(args, *tiny_films())
    for cold in () if args.data is None else (True, False):
        yield from with_genres(args, sets.movielens(args.data, cold), sets.genres(args.data))


def with_genres(args, data, genres):
    yield from cmfrec_rows(args, data, genres.genres.str.get_dummies().to_numpy(np.float32))
    if args.tune:
        return
    with warnings.catch_warnings(action="ignore"):  # that the cold films are unknown
        without = our_row(data, args.rank, ", no genres")
    yield without
    yield our_row(data, args.rank, ", genres", col_features=genres)
    if data.name.endswith("cold"):
        cold, row = np.unique(data.test[1]), {"data": data.name, "solver": "ours"}
        model = complete(data.train, args.rank, col_features=genres.drop(cold))
        folded = model.fold_in(col_features=genres.loc[cold])
        yield row | {"settings": "genres, folded in", "RMSE": data.rmse(folded.predict)}
        model = complete(data.train, args.rank, feedback="implicit", col_features=genres)
        ndcg = model.evaluate_ranking(data.test, candidates=cold).ndcg
        yield row | {"settings": "genres, implicit feedback", "NDCG@10 among the cold films": ndcg}


def tables(args):
    names = ("wine",) if args.tiny else ("wine", "breast_cancer", "diabetes", "digits")
    return [] if args.tune else [imputed(name) for name in names]


def imputed(name):
    """The error is in each column's standard deviations. The peers get standardised columns."""
    X = getattr(datasets, f"load_{name}")().data
    hidden = np.random.default_rng(0).random(X.shape) < 0.2
    varies = np.nanstd(np.where(hidden, np.nan, X), axis=0) > 0
    X, hidden = X[:, varies], hidden[:, varies]
    given = np.where(hidden, np.nan, X)
    standard = np.nanmean(given, axis=0), np.nanstd(given, axis=0)

    def error(imputer, centre, scale):
        with warnings.catch_warnings(action="ignore"):
            filled = imputer.fit_transform((given - centre) / scale) * scale + centre
        return float(np.sqrt(np.mean(np.square((filled - X) / X.std(axis=0))[hidden])))

    neighbours = (KNNImputer(n_neighbors=k, weights="distance") for k in (3, 5, 10, 20))
    return {
        "data": name,
        "column means": error(SimpleImputer(), *standard),
        "KNNImputer": min(error(imputer, *standard) for imputer in neighbours),
        "IterativeImputer": error(IterativeImputer(random_state=0), *standard),
        "ours": error(rd.R2RILSImputer(), 0, 1),
    }


CASES = {case.__name__: case for case in (ratings, features, tables)}


def main(argv=None):
    parser = parser_for(__doc__, tunes=True)
    sets.add_data_argument(parser)
    parser.add_argument("--rank", type=int, default=15)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=["cmfrec", "myfm"], default=["cmfrec", "myfm"])
    return run_cases(parser.parse_args(argv), "accuracy", CASES)


if __name__ == "__main__":
    main()
