"""The peers. Each is a context manager that gives ``fit(**settings)``, with the grids of those settings.

``fit`` returns the seconds from data in memory to a fitted model, and then for ratings a function that
predicts, and for interactions the factors of the rows and of the columns.
"""

import os
import tempfile
from contextlib import contextmanager, redirect_stdout
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse
from threadpoolctl import threadpool_limits

from .harness import timed
from .tuning import Grid


def _products(mean, P, Q):
    def predict(rows, cols):
        known = (rows < len(P)) & (cols < len(Q))
        return mean + known * np.einsum("ek,ek->e", P[rows * known], Q[cols * known])

    return predict


@contextmanager
def cmfrec(data, rank, threads, scaled=False, features=None):
    """ALS with biases and its default solver. ``scaled`` multiplies the penalty by each row's count."""
    from cmfrec import CMF

    X = scipy.sparse.coo_matrix((data.train[2], data.train[:2]), shape=data.shape)
    options = {"use_float": True, "precompute_for_predictions": False, "verbose": False, "nthreads": threads}

    def fit(penalty, iterations, feature_weight=1.0):
        settings = {"lambda_": float(penalty), "niter": iterations, "w_item": float(feature_weight)}
        model = CMF(k=rank, scale_lam=scaled, **settings, **options)
        seconds = timed(model.fit, X, I=features)[0]
        if features is None:  # it leaves a bias of 1 in a column that has no entries
            model.item_bias_[np.bincount(X.col, minlength=X.shape[1]) == 0] = 0
        return seconds, model.predict

    yield fit


@contextmanager
def libmf(data, _rank, threads):
    """Stochastic gradients. It has no biases, so it gets the ratings less their mean. It picks its own rank.

    Its vector code is built only if CFLAGS and CXXFLAGS are ``-O3 -mavx -DUSEAVX`` when it is installed.
    """
    with redirect_stdout(None):
        from libmf import mf

    mean = data.train[2].mean(dtype=float)
    entries = np.ascontiguousarray(np.column_stack([*data.train[:2], data.train[2] - mean]), np.float32)

    def fit(penalty, step, rank, iterations):
        penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": penalty, "lambda_q2": penalty}
        model = mf.MF(k=rank, nr_iters=iterations, eta=step, nr_threads=threads, quiet=True, **penalties)
        seconds = timed(model.fit, entries)[0]
        P, Q = (
            np.nan_to_num(np.ctypeslib.as_array(factor, (count, rank)))
            for factor, count in ((model.model.P, model.model.m), (model.model.Q, model.model.n))
        )
        return seconds, _products(mean, P, Q)

    yield fit


@contextmanager
def spark(data, rank, threads, implicit=False):
    """Spark's ALS has no biases, so it gets the ratings less their mean, cached before the clock starts."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    settings = {"driver.host": "127.0.0.1", "driver.bindAddress": "127.0.0.1", "driver.memory": "8g"}
    settings |= {"ui.enabled": "false", "ui.showConsoleProgress": "false"}
    builder = SparkSession.builder.master(f"local[{threads}]")
    builder = builder.config(map={f"spark.{name}": value for name, value in settings.items()})
    rows, cols, values = data.train
    mean = 0 if implicit else values.mean(dtype=float)

    def dense(factors, count):
        lines, array = factors.collect(), np.zeros((count, rank), np.float32)
        array[[line.id for line in lines]] = [line.features for line in lines]
        return array

    with tempfile.TemporaryDirectory() as folder, builder.getOrCreate() as session:
        session.sparkContext.setLogLevel("ERROR")
        table = pd.DataFrame({"user": rows, "item": cols, "rating": values - np.float32(mean)})
        table.to_parquet(f"{folder}/train.parquet")
        ratings = session.read.parquet(f"{folder}/train.parquet").repartition(threads).cache()
        ratings.count()

        def fit(penalty, iterations, confidence=1.0):
            options = {"numUserBlocks": threads, "numItemBlocks": threads, "implicitPrefs": implicit}
            als = ALS(rank=rank, maxIter=iterations, regParam=penalty, alpha=confidence, seed=0, **options)
            seconds, model = timed(als.fit, ratings)
            P, Q = dense(model.userFactors, data.shape[0]), dense(model.itemFactors, data.shape[1])
            return seconds, (P, Q) if implicit else _products(mean, P, Q)

        yield fit


@contextmanager
def implicit(data, rank, threads):
    """Its ALS with conjugate gradients, on one BLAS thread as it asks."""
    from implicit.cpu.als import AlternatingLeastSquares

    X = scipy.sparse.csr_matrix((data.train[2].astype(np.float32), data.train[:2]), shape=data.shape)

    def fit(penalty, confidence, iterations):
        settings = {"regularization": penalty, "alpha": confidence, "iterations": iterations}
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(rank, num_threads=threads, random_state=0, **settings)
            return timed(model.fit, X, show_progress=False)[0], (model.user_factors, model.item_factors)

    yield fit


def _doubling(start):
    return Grid(tuple(start * 2.0**power for power in range(-7, 8)), start)


_TEN = Grid((10,), 10)
_LIBMF = {
    "penalty": Grid((0.01, 0.02, 0.028, 0.04, 0.056, 0.08, 0.11, 0.16, 0.32), 0.028),
    "step": _doubling(0.1),
}
RATING_PEERS = {
    "cmfrec": (cmfrec, {"penalty": _doubling(16), "iterations": _TEN}),
    "cmfrec-scaled": (partial(cmfrec, scaled=True), {"penalty": _doubling(0.04), "iterations": _TEN}),
    "spark": (spark, {"penalty": _doubling(0.04), "iterations": _TEN}),
    "libmf": (
        libmf,
        _LIBMF | {"rank": Grid((16, 32, 64, 128, 256), 128), "iterations": Grid((5, 10, 20, 40, 80), 10)},
    ),
    "libmf-quick": (libmf, _LIBMF | {"rank": Grid((64,), 64), "iterations": _TEN}),
}
INTERACTION_PEERS = {
    "implicit": (
        implicit,
        {"penalty": _doubling(32), "confidence": _doubling(8), "iterations": Grid((4, 8, 15, 30), 15)},
    ),
    "spark": (
        partial(spark, implicit=True),
        {"penalty": Grid((0.01, 0.1, 1), 0.1), "confidence": Grid((10, 40, 160), 40), "iterations": _TEN},
    ),
}
