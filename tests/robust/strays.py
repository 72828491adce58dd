"""Tables with stray values."""

import numpy as np


def spoilt(X, share, size, seed=0):
    """With a share of the entries off by ``size`` standard deviations, and a mask of those."""
    rng = np.random.default_rng([seed, 7])
    wrong = (rng.random(X.shape) < share) & ~np.isnan(X)
    return X + wrong * rng.choice([-size, size], X.shape) * np.nanstd(X), wrong


def cells(frame):
    return set(zip(frame["row"], frame["col"], strict=True))


def marked(mask):
    return set(zip(*np.nonzero(mask), strict=True))
