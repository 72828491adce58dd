"""The fitted model as users see it. Each method checks its arguments and hands the work to a module."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .._readers import read_options
from .._report import Report
from .._runtime.views import filling, views
from .._solver.product_svd import sides, singular_values, whole_svd
from .._store import DEFAULT_DUPLICATES
from . import completed
from .arguments import Memory, flag, side_of
from .base import Parts
from .io import pickled, saved
from .predict.methods import PredictMethods
from .predictor import Predictor
from .rank.methods import RankMethods
from .rated import Rated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._neighbors import Blend


class Model(RankMethods, PredictMethods):
    """A completed matrix: ``mean + row_biases[i] + col_biases[j] + row_factors[i] @ col_factors[j]``.

    Get one from ``complete`` or ``load_model``. A model never changes, takes and returns your own ids, and
    may be shared by threads.
    """

    __module__ = "r2rils_dist"  # the name that a pickle records

    def __init__(
        self, _predictor: Predictor, _rated: Rated, _report: Report, *, _blend: Blend | None = None
    ) -> None:
        self._hold(Parts(pickled.up_to_date(_predictor, _report), _rated, _report, _blend))

    def __getstate__(self) -> dict[str, Any]:
        return pickled.state_of(self._parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(pickled.restored(state))

    def __repr__(self) -> str:
        return (
            f"<Model of {self.shape[0]:,} x {self.shape[1]:,}, rank {self.rank}, "
            f"ridge {self.report.ridge:.3g}, training RMSE {self.report.train_rmse:.4g}>"
        )

    def _repr_html_(self) -> str:
        return views().model_html(self._predictor, self._report)

    def fold_in(
        self,
        entries: Any = None,
        *,
        side: str = "rows",
        row_features: Any = None,
        col_features: Any = None,
        duplicates: str = DEFAULT_DUPLICATES,
        memory: Memory = None,
        **options: Any,
    ) -> Model:
        """A model that also knows some new rows or columns, with no new fit.

        Parameters
        ----------
        entries
            Anything that ``ingest`` reads with these ``options``, ``weights`` and ``time`` among them. A
            row that is known already gets new factors from the entries given here alone, so give all.
        side
            ``"rows"`` solves for the rows of ``entries`` and holds the columns fixed; ``"cols"`` the reverse.
        row_features, col_features
            A table like the one that the model was fitted with. Its new ids join the model, with or
            without entries.
        duplicates
            As for ``ingest``. ``"auto"`` sums a repeated pair with implicit feedback, and else refuses it.
        memory
            The budget of this process, such as ``"4GiB"``.
        """
        from .fold_in.entries import folded

        reading = read_options(options, implicit=self._predictor.implicit)
        tables = row_features, col_features
        return _model_of(folded(self._parts, entries, side_of(side), tables, duplicates, memory, reading))

    def to_dask_array(self, *, chunks: Any = "auto", clip: bool | None = None) -> Any:
        """The completed matrix, lazily. ``row_factors.index`` and ``col_factors.index`` label its axes."""
        return completed.dask_array(self._clipping(clip), chunks)

    def fill(self, data: Any, *, rows: Any = None) -> Any:
        """``data`` with its gaps filled by this model alone, in any form that the function ``fill`` takes.

        Cells are matched by their labels, or else by position. New rows and columns are folded in from their
        known values, and a column that has no value here or in the training data stays missing. ``rows``
        names the dimension of the model's rows; by default the first, or time if there are more than two.
        """
        return filling().fill_by_model(self, data, rows)

    def svd(self, *, biases: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``U, s, Vt`` of the product of the factors; with ``biases``, of the whole unclipped matrix."""
        factors = self._factors.widened(self.rank)
        return whole_svd(*sides(factors, flag("biases", biases) and self._biases))

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Figure:
        """Draw the ``"convergence"``, the ``"search"`` on held-out entries, the ``"spectrum"``, or all.

        The search has a second panel if neighbours or times were tried, which ``"lists"`` draws alone.
        """
        spectrum = np.pad(singular_values(*sides(self._factors, biases=False)), (0, self._predictor.dead))
        return views().plot_model(self._report, spectrum, kind, ax)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the model to a folder or URL, with what each row has rated, so that it needs no store."""
        self._hold(saved.save(self._parts, path, flag("overwrite", overwrite), storage_options))


def load_model(path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Model:
    """Read a model that ``Model.save`` or ``r2rils fit`` wrote."""
    return _model_of(saved.load(path, storage_options))


def _model_of(parts: Parts) -> Model:
    return Model(parts.predictor, parts.rated, parts.report, _blend=parts.blend)
