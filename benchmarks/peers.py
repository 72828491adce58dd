"""The peers on ratings. Each is a context manager that gives ``fit(penalty, iterations)``.

That returns the seconds from data in memory to a fitted model, and a function that predicts.
"""

import os
import tempfile
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

from .harness import timed


@contextmanager
def cmfrec(train, shape, rank, threads, scaled=False):
    """ALS with biases and its default solver. ``scaled`` multiplies the penalty by each row's count."""
    from cmfrec import CMF

    X = scipy.sparse.coo_matrix((train[2], train[:2]), shape=shape)

    def fit(penalty, iterations):
        options = {"use_float": True, "precompute_for_predictions": False, "verbose": False}
        model = CMF(k=rank, lambda_=penalty, scale_lam=scaled, niter=iterations, nthreads=threads, **options)
        return timed(model.fit, X)[0], model.predict

    yield fit


@contextmanager
def spark(train, shape, rank, threads):
    """Spark's ALS has no biases, so it gets the ratings less their mean, cached before the clock starts."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.ml.recommendation import ALS
    from pyspark.sql import SparkSession

    settings = {"driver.host": "127.0.0.1", "driver.bindAddress": "127.0.0.1", "driver.memory": "8g"}
    settings |= {"ui.enabled": "false", "ui.showConsoleProgress": "false"}
    builder = SparkSession.builder.master(f"local[{threads}]")
    builder = builder.config(map={f"spark.{name}": value for name, value in settings.items()})
    mean = train[2].mean(dtype=float)

    def dense(factors, count):
        rows, array = factors.collect(), np.zeros((count, rank))
        array[[row.id for row in rows]] = [row.features for row in rows]
        return array

    with tempfile.TemporaryDirectory() as folder, builder.getOrCreate() as session:
        session.sparkContext.setLogLevel("ERROR")
        table = pd.DataFrame({"user": train[0], "item": train[1], "rating": train[2] - np.float32(mean)})
        table.to_parquet(f"{folder}/train.parquet")
        ratings = session.read.parquet(f"{folder}/train.parquet").repartition(threads).cache()
        ratings.count()

        def fit(penalty, iterations):
            blocks = {"numUserBlocks": threads, "numItemBlocks": threads}
            seconds, model = timed(
                ALS(rank=rank, maxIter=iterations, regParam=penalty, seed=0, **blocks).fit, ratings
            )
            P, Q = dense(model.userFactors, shape[0]), dense(model.itemFactors, shape[1])
            return seconds, lambda rows, cols: mean + np.einsum("ek,ek->e", P[rows], Q[cols])

        yield fit


# Each with the penalty from which its tuning starts.
PEERS = {
    "cmfrec": (cmfrec, 16.0),
    "cmfrec-scaled": (partial(cmfrec, scaled=True), 0.04),
    "spark": (spark, 0.04),
}
