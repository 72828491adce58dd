"""Small dense problems for the tests of the engine and the solver, and the oracles that go with them."""

import numpy as np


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
