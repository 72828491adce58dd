"""Logs in which neighbours or times matter, and the score of a blend in dense arithmetic."""

import numpy as np
import pandas as pd


def local_tastes(shape=(500, 300), each=8, seed=0):
    """Each row takes columns near one place on a ring, which a few factors cannot hold. A 0/1 array."""
    rng, X = np.random.default_rng(seed), np.zeros(shape)
    places = rng.integers(shape[1], size=(shape[0], 1)) + rng.integers(-8, 9, (shape[0], each))
    X[np.arange(shape[0])[:, None], places % shape[1]] = 1
    return X


def shop_log(users=400, items=150, events=9000, fashion=True, seed=0):
    """Purchases by four tastes, many of them repeats. With ``fashion``, an item sells around its own date."""
    rng = np.random.default_rng(seed)
    user, time, peaks = rng.integers(users, size=events), rng.random(events), rng.random(items)
    liking = (
        2.0 * (user[:, None] % 4 == np.arange(items) % 4) + 4.0 * (rng.random((users, items)) < 0.02)[user]
    )
    liking -= fashion * 0.5 * ((time[:, None] - peaks) / 0.1) ** 2
    item = np.argmax(liking + rng.gumbel(size=liking.shape), axis=1)
    return pd.DataFrame({"user": user, "item": item, "when": np.round(1e6 * time)})


def dense_similarities(W):
    """S for a dense array of confidences, with no sampling and every neighbour kept."""
    rows, cols = (np.maximum(W.sum(axis), 1) for axis in (1, 0))
    S = W.T @ (W * rows[:, None] ** -0.9) * cols**-0.3
    np.fill_diagonal(S, 0)
    return S


def as_dense(neighbors, similarities, n):
    S = np.zeros((len(neighbors), n))
    np.add.at(S, (np.arange(len(S))[:, None], np.asarray(neighbors)), np.asarray(similarities))
    return S


def dense_scores(blend, P, Q, H, repeats=False):
    """The formula at the top of ``blend.py``, for the histories H."""
    terms = blend.terms(repeats)
    scores = terms.factor_gain * (P @ Q.T + terms.own * np.sqrt(H)) + terms.offset
    if blend.neighbors is None:
        return scores
    return scores + terms.gain * ((H * terms.source) @ as_dense(blend.neighbors, blend.similarities, len(Q)))
