"""Models with known factors, so that the model is tested apart from the solver."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from r2rils_dist import Model, ingest
from r2rils_dist._model import fitted_model
from r2rils_dist._readers import ReadOptions
from r2rils_dist._report import Iteration, Report, StopReason, Trial
from r2rils_dist._solver.factors import Factors
from r2rils_dist._store import as_store

HOSTILE = ["=1+1", "-x", "@home", "+7", "007", "NA", 'a,"b"', " padded ", "<script>alert(1)</script>", "映画"]


class Case(NamedTuple):
    model: Model
    entries: pd.DataFrame  # row, col, value
    scores: pd.DataFrame  # the unclipped matrix, labelled with the ids
    factors: Factors  # in the order of ``scores``


def report(rank=4, ridge=1.1):
    history = tuple(Iteration(t, "fit", rank, ridge, 1 / t, None, 3 * t, 0.1 * t) for t in (1, 2, 3))
    trials = tuple(Trial(rank, r, 1 + (r - ridge) ** 2) for r in (2.0, 0.5, ridge)) if ridge else ()
    return Report(1 / 3, 3, 9, StopReason.SMALL_CHANGE, None, rank, ridge, 0.3, history, trials)


def texts(prefix, count):
    return [*HOSTILE, *(f"{prefix}{k}" for k in range(count))][:count]


def known(rows, cols, *, rank=4, ridge=1.1, dtype=np.float64, density=0.2, seed=0, path=None, **options):
    """``rows`` and ``cols`` are ids, or counts of scattered integers. With ``path``, a store on disk."""
    rng = np.random.default_rng(seed)
    rows, cols = (pd.Index(rng.permutation(s) * 13 - 20 if np.isscalar(s) else s) for s in (rows, cols))
    m, n = len(rows), len(cols)
    seen = rng.random((m, n)) < density
    seen[np.arange(max(m, n)) % m, np.arange(max(m, n)) % n] = True
    i, j = np.nonzero(seen)
    entries = pd.DataFrame({"row": rows[i], "col": cols[j], "value": rng.integers(1, 6, len(i)) * 1.0})

    P, Q, b, c = (rng.standard_normal(shape).astype(dtype) for shape in ((m, rank), (n, rank), m, n))
    f = Factors(P, Q, b, c, 3.0) if ridge else Factors.unbiased(P, Q)
    scores = P.astype(float) @ Q.T.astype(float) + f.mean + f.row_bias[:, None] + f.col_bias

    if path is None:
        store = as_store(entries, duplicates="error", client=False, memory=None, options=ReadOptions())
    else:
        store = ingest(entries, path, client=False, **options)
    matrix = store._matrix
    ids = (matrix.col_ids, matrix.row_ids) if matrix.transposed else (matrix.row_ids, matrix.col_ids)
    i, j = rows.get_indexer(ids[0].to_numpy()), cols.get_indexer(ids[1].to_numpy())
    stored = Factors(P[i], Q[j], f.row_bias[i], f.col_bias[j], f.mean)
    stored = stored.transposed() if matrix.transposed else stored
    model = fitted_model(stored, matrix, report(rank, ridge), biases=bool(ridge), clip=bool(ridge))
    return Case(model, entries, pd.DataFrame(scores, rows, cols), f)


def at(scores, rows, cols):
    return scores.to_numpy()[scores.index.get_indexer(rows), scores.columns.get_indexer(cols)]


def brute_force(scores, entries, rows, k, candidates=None):
    """Sort each whole row of the dense matrix."""
    rated = entries.groupby("row").col.agg(set).to_dict()
    offered = set(scores.columns if candidates is None else candidates)
    records = []
    for row in rows:
        allowed, values = offered - rated.get(row, set()), scores.loc[row].to_numpy()
        order = np.argsort(-values, kind="stable")
        ranked = zip(scores.columns[order].tolist(), values[order].tolist(), strict=True)
        records += [(row, col, score) for col, score in ranked if col in allowed][:k]
    return pd.DataFrame(records, columns=["row", "col", "score"])


def assert_same(found, expected, tolerance=1e-12):
    assert list(found.columns) == list(expected.columns)
    for name in found.columns[:2]:
        assert found[name].tolist() == expected[name].tolist()
    np.testing.assert_allclose(found.iloc[:, 2], expected.iloc[:, 2].astype(float), rtol=0, atol=tolerance)
