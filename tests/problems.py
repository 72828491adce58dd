"""Small dense problems for the tests of the engine and the solver, and the oracles that go with them."""

import numpy as np
import pandas as pd


def masked(shape, rank, share, noise=0.0, seed=0, biases=False):
    """A whole matrix, and the same with noise and with NaN where it is not observed."""
    rng = np.random.default_rng(seed)
    m, n = shape
    whole = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)) / np.sqrt(rank)
    if biases:
        whole += 3 + 0.5 * rng.standard_normal((m, 1)) + 0.5 * rng.standard_normal(n)
    return whole, np.where(rng.random(shape) < share, whole + noise * rng.standard_normal(shape), np.nan)


def ratings(seed=0, shape=(400, 120)):
    return masked(shape, 3, 0.25, noise=0.6, seed=seed, biases=True)


def completed(model):
    rows, cols = np.indices(model.shape)
    return model.predict(rows.ravel(), cols.ravel()).reshape(model.shape)


def relative_error(estimate, whole):
    return np.linalg.norm(estimate - whole) / np.linalg.norm(whole)


def dense_operator(X, U, V):
    """K and y of Step I with the rows eliminated, as a dense matrix on B's entries and a vector."""
    n, r = V.shape
    Ks, ys = [], []
    for x, u in zip(X, U, strict=True):
        seen = np.flatnonzero(~np.isnan(x))
        outside = np.eye(len(seen)) - V[seen] @ np.linalg.pinv(V[seen])
        Ks.append(outside @ np.kron(np.eye(n)[seen], u).reshape(len(seen), n * r))
        ys.append(outside @ x[seen])
    return np.vstack(Ks), np.concatenate(ys)


def hidden_error(model, whole, X):
    """The root mean square error where X is not observed."""
    return np.sqrt(np.mean((completed(model) - whole)[np.isnan(X)] ** 2))


def hide(X, share, seed=0):
    return np.where(np.random.default_rng([seed, 1]).random(X.shape) < share, np.nan, X)


def interactions(shape=(200, 90), seed=0, counts=False):
    """Who took what, by three tastes and by popularity; NaN elsewhere."""
    rng = np.random.default_rng(seed)
    liking = (
        2.5 * masked(shape, 3, 0, seed=seed)[0] + rng.standard_normal(shape[1]) + rng.logistic(size=shape)
    )
    return np.where(liking > 3.5, np.ceil(np.exp(liking - 3.5).clip(max=50)) if counts else 1.0, np.nan)


def chosen_ratings(shape=(300, 100), seed=0):
    """Like ``ratings``, but a row tends to rate what it likes, so that the pattern tells of the values."""
    whole, X = masked(shape, 3, 1, noise=0.8, seed=seed, biases=True)
    liking = masked(shape, 3, 0, seed=seed)[0] + 0.3 * np.random.default_rng([seed, 2]).standard_normal(shape)
    return whole, np.where(liking > 0.8, X, np.nan)


def described_ratings(shape=(200, 80), seed=0):
    """Ratings with few entries, and for each side a table of features from which its factors follow."""
    rng = np.random.default_rng(seed)
    P, Q = (rng.standard_normal((lines, 2)) for lines in shape)
    whole = 3 + P @ Q.T + P[:, :1] + Q[:, 1]
    X = hide(whole + 0.7 * rng.standard_normal(shape), 0.88, seed)
    tables = (pd.DataFrame(Z + 0.1 * rng.standard_normal(Z.shape), columns=["a", "b"]) for Z in (P, Q))
    return whole, X, dict(zip(("row_features", "col_features"), tables, strict=True))


def mixed_units(shape=(200, 20), seed=0):
    """A whole table, the same with noise and gaps, and the unit of each column."""
    whole, X = masked(shape, 2, 0.8, noise=0.3, seed=seed)
    rng = np.random.default_rng([seed, 3])
    units, levels = 10 ** rng.uniform(-3, 3, shape[1]), rng.uniform(0, 9, shape[1])
    return (whole + levels) * units, (X + levels) * units, units
