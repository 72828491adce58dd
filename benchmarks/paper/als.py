"""Plain alternating least squares, with no ridge: the method that R2RILS is drawn against."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds

SWEEPS = 500  # about as much arithmetic as a run of R2RILS


def als(observed, rank, init="svd", seed=0, sweeps=SWEEPS):
    """Factors (P, Q), and the RMSE on the observed entries after each sweep."""
    X = scipy.sparse.csr_array(observed)
    pattern = scipy.sparse.csr_array((np.ones(X.nnz), X.indices, X.indptr), X.shape)
    by_column = X.T.tocsr(), pattern.T.tocsr()
    rows, rng = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr)), np.random.default_rng(seed)
    if init == "svd":
        Q = svds(X, rank, v0=rng.standard_normal(min(X.shape)))[2].T
    else:
        Q = rng.standard_normal((X.shape[1], rank))
    errors = []
    for _ in range(sweeps):
        P = np.linalg.qr(_best_factor(X, pattern, np.linalg.qr(Q)[0]))[0]
        Q = _best_factor(*by_column, P)
        residual = X.data - np.einsum("ek,ek->e", P.take(rows, axis=0), Q.take(X.indices, axis=0))
        errors.append(float(np.sqrt(np.mean(residual**2))))
        if len(errors) > 1 and errors[-1] > errors[-2] * (1 - 1e-9):
            break
    return (P, Q), errors


def _best_factor(X, pattern, other):
    """Each row's least-squares solution. The shift, at rounding level, keeps a singular row finite."""
    r = other.shape[1]
    grams = (pattern @ (other[:, :, None] * other[:, None, :]).reshape(-1, r * r)).reshape(-1, r, r)
    shifts = 1e-15 * np.einsum("ikk->i", grams) + 1e-300
    return np.linalg.solve(grams + shifts[:, None, None] * np.eye(r), (X @ other)[:, :, None])[:, :, 0]
