"""The ridge regression of lines' lanes on their side features, from sums that are taken block by block.

Its penalty is chosen by cross-validation over the lines, once for the factors and once for the biases.
An infinite penalty is among the choices, so features that say nothing leave only the constant.
"""

from __future__ import annotations

import numpy as np

_FOLDS = 5
_PENALTIES = np.append(np.inf, np.logspace(1.5, -6, 16))  # against the total weight; ties go to the first


class Regression:
    def __init__(self, width: int, lanes: int) -> None:
        """X has a constant and then ``width`` features. Each fold keeps its XᵀWX and XᵀWZ."""
        self._XX, self._XZ = np.zeros((_FOLDS, width + 1, width + 1)), np.zeros((_FOLDS, width + 1, lanes))
        self._rng = np.random.default_rng(0)

    def add(self, encoded: np.ndarray, Z: np.ndarray, weights: np.ndarray) -> None:
        folds = self._rng.permutation(len(Z)) % _FOLDS
        for fold in range(_FOLDS):
            some = folds == fold
            roots = np.sqrt(weights[some].astype(np.float64))[:, None]
            X = np.hstack([roots, encoded[some] * roots])
            self._XX[fold] += X.T @ X
            self._XZ[fold] += X.T @ (Z[some] * roots)

    def solved(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The coefficients, and by lane the variance that they explain out of sample. None without lines."""
        XX, XZ = self._XX.sum(axis=0), self._XZ.sum(axis=0)
        if XX[0, 0] == 0:
            return None
        errors = np.zeros((len(_PENALTIES), XZ.shape[1]))  # less a constant: the held-out lanes' squares
        for xx, xz in zip(self._XX, self._XZ, strict=True):
            if 0 < xx[0, 0] < XX[0, 0]:
                path = _Path(XX - xx, XZ - xz)
                for error, penalty in zip(errors, _PENALTIES, strict=True):
                    B = path.coefficients(penalty)
                    error += np.einsum("fk,fk->k", B, xx @ B - 2 * xz)
        lanes = np.arange(XZ.shape[1])
        chosen = np.where(lanes < lanes[-1], errors[:, :-1].sum(axis=1).argmin(), errors[:, -1].argmin())
        explained = np.maximum(errors[0] - errors[chosen, lanes], 0) / XX[0, 0]
        return _Path(XX, XZ).coefficients(_PENALTIES[chosen]), explained


class _Path:
    """The solutions for all penalties, from one decomposition. The constant has no penalty."""

    def __init__(self, XX: np.ndarray, XZ: np.ndarray) -> None:
        XX, XZ = XX / XX[0, 0], XZ / XX[0, 0]
        self._mean_x, self._mean_z = XX[0, 1:], XZ[0]
        variances, self._axes = np.linalg.eigh(XX[1:, 1:] - np.outer(self._mean_x, self._mean_x))
        self._variances = np.maximum(variances, 0)[:, None]
        self._covariances = self._axes.T @ (XZ[1:] - np.outer(self._mean_x, self._mean_z))

    def coefficients(self, penalty: float | np.ndarray) -> np.ndarray:
        slopes = self._axes @ (self._covariances / (self._variances + penalty))
        return np.vstack([self._mean_z - self._mean_x @ slopes, slopes])
