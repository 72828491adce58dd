"""The fitted model as users see it. Each method checks its arguments and hands the work to a module."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from .._folders.table_file import Output, Target
from .._ids import Ids
from .._readers import read_options
from .._report import Report
from .._runtime.views import views
from .._solver.factors import Factors
from .._solver.fitted import FittedObjective
from .._store import as_store, entries_of
from .._store.matrix import Matrix
from . import completed, predict, saved
from .evaluate import Evaluation, evaluate
from .predict import Written
from .predictor import Predictor
from .rated import Pieces, Rated

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .catalogue import Catalogue
    from .recommend import Recommendations

Memory = int | str | None


class Model:
    """A completed matrix: ``mean + row_biases[i] + col_biases[j] + row_factors[i] @ col_factors[j]``.

    Get one from ``complete`` or ``load_model``. A model never changes, takes and returns your own ids, and
    may be shared by threads.
    """

    def __init__(self, _predictor: Predictor, _rated: Rated, _report: Report) -> None:
        self._predictor, self._rated, self._report = _predictor, _rated, _report

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._predictor, self._rated, self._report)

    def __repr__(self) -> str:
        return (
            f"<Model of {self.shape[0]:,} x {self.shape[1]:,}, rank {self.rank}, "
            f"ridge {self.report.ridge:.3g}, training RMSE {self.report.train_rmse:.4g}>"
        )

    def _repr_html_(self) -> str:
        return views().model_html(self._predictor, self._report)

    @property
    def report(self) -> Report:
        """How the fit went."""
        return self._report

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._row_ids), len(self._col_ids)

    @property
    def rank(self) -> int:
        return self._factors.rank

    @property
    def mean(self) -> float:
        """The constant term; 0 in a model without biases."""
        return self._factors.mean

    @property
    def row_factors(self) -> pd.DataFrame:
        """A copy, indexed by id, in the order of the rows of ``to_dask_array`` and ``svd``."""
        return completed.labelled(self._factors.P, self._row_ids, "row")

    @property
    def col_factors(self) -> pd.DataFrame:
        """A copy, indexed by id, in the order of the columns of ``to_dask_array`` and ``svd``."""
        return completed.labelled(self._factors.Q, self._col_ids, "col")

    @property
    def row_biases(self) -> pd.Series:
        return completed.labelled(self._factors.row_bias, self._row_ids, "row")

    @property
    def col_biases(self) -> pd.Series:
        return completed.labelled(self._factors.col_bias, self._col_ids, "col")

    def predict(self, rows: Any, cols: Any = None, *, clip: bool | None = None, **options: Any) -> Any:
        """Predictions for the pairs ``(rows[e], cols[e])``, as a float64 array in their order.

        A single id on one side is paired with every id on the other. Without ``cols``, ``rows`` holds the
        pairs: a frame, a file, or anything else that ``ingest`` reads with these ``options``. Dask arrays
        give a lazy array, and Dask Series or a Dask DataFrame a lazy Series.

        An unknown id gets the mean plus whichever bias is known. ``clip`` says whether to keep predictions
        within the range of the training values; by default, as the fit chose.
        """
        predictor, reading = self._clipping(clip), read_options(options)
        if predict.is_lazy(rows) or predict.is_lazy(cols):
            return predict.predict_lazily(predictor, rows, cols, reading)
        if cols is None:
            return predict.predict_source(predictor, entries_of(rows, reading, pairs=True))
        return predict.predict_pairs(rows, cols, predictor)

    def write_predictions(
        self, pairs: Any, path: Target, *, clip: bool | None = None, overwrite: bool = False, **options: Any
    ) -> Written:
        """Stream ``row, col, prediction`` to a Parquet or CSV file, in the order of the pairs."""
        reading = read_options(options)
        output = Output(path, overwrite, reading.storage_options)
        return predict.write_predictions(self._clipping(clip), entries_of(pairs, reading, pairs=True), output)

    def evaluate(
        self,
        test: Any,
        *,
        clip: bool | None = None,
        client: Any = None,
        memory: Memory = None,
        **options: Any,
    ) -> Evaluation:
        """The ``rmse`` and ``mae`` over all ``count`` entries of a store or of what ``ingest`` reads.

        ``unknown`` of them have an id that the model lacks; they are predicted and counted like the rest.
        """
        return evaluate(self._clipping(clip), entries_of(test, read_options(options)), client, memory)

    def recommend(
        self,
        rows: Any = None,
        k: int = 10,
        *,
        candidates: Any = None,
        exclude_rated: bool = True,
        client: Any = None,
        memory: Memory = None,
    ) -> pd.DataFrame:
        """The ``k`` best columns that each row has not rated, as ``row, col, score``, best first.

        ``rows`` is one id, several, or None for all. Scores are not clipped. Only ``candidates`` are
        considered, if given, and a row gets fewer than ``k`` if fewer qualify. An unknown row gets the
        columns with the best biases.
        """
        tables = self._recommendations(rows, k, candidates, exclude_rated, client, memory)
        return pa.concat_tables([tables.empty, *tables]).to_pandas()

    def write_recommendations(
        self,
        path: Target,
        *,
        rows: Any = None,
        k: int = 10,
        candidates: Any = None,
        exclude_rated: bool = True,
        client: Any = None,
        memory: Memory = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> Written:
        """Stream what ``recommend`` returns to a Parquet or CSV file, block by block."""
        output = Output(path, overwrite, storage_options)
        tables = self._recommendations(rows, k, candidates, exclude_rated, client, memory)
        output.write(tables, tables.empty)
        return Written(tables.count, tables.unknown)

    def similar(self, cols: Any = None, k: int = 10, *, candidates: Any = None) -> pd.DataFrame:
        """For one column, several or all, the ``k`` others most like it, as ``col, similar, score``.

        The score is the cosine between the two columns' factors.
        """
        from .recommend import similar

        return similar(self._predictor, cols, k, candidates).to_pandas()

    def fold_in(
        self, entries: Any, *, duplicates: str = "error", memory: Memory = None, **options: Any
    ) -> Model:
        """A model that also knows the rows of ``entries``, which is anything that ``ingest`` reads.

        The columns stay as they are. A row that is known already gets new factors from the entries given
        here alone, so give all of them.
        """
        from .fold_in import fold_in

        store = as_store(
            entries, duplicates=duplicates, client=None, memory=memory, options=read_options(options)
        )
        return Model(*fold_in(self._predictor, self._rated, self.report.ridge, store._matrix), self._report)

    def to_dask_array(self, *, chunks: Any = "auto", clip: bool | None = None) -> Any:
        """The completed matrix, lazily. ``row_factors.index`` and ``col_factors.index`` label its axes."""
        return completed.dask_array(self._clipping(clip), chunks)

    def svd(self, *, biases: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``U, s, Vt`` of the product of the factors; with ``biases``, of the whole unclipped matrix."""
        f = self._factors
        return completed.svd(*(completed.with_biases(f) if biases and self._biases else (f.P, f.Q)))

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Figure:
        """Draw the ``"convergence"``, the ``"search"`` for ridge or rank, the ``"spectrum"``, or all."""
        return views().plot_model(self._report, completed.singular_values(self._factors), kind, ax)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the model to a folder or URL, with what each row has rated, so that it needs no store."""
        self._rated = saved.save(self._predictor, self._rated, self._report, path, overwrite, storage_options)

    @property
    def _factors(self) -> Factors:
        return self._predictor.factors

    @property
    def _row_ids(self) -> Ids:
        return self._predictor.row_ids

    @property
    def _col_ids(self) -> Ids:
        return self._predictor.col_ids

    @property
    def _biases(self) -> bool:
        return self._predictor.biases

    @cached_property
    def _catalogue(self) -> Catalogue:
        from .recommend import shelve

        return shelve(self._predictor)

    def _clipping(self, clip: bool | None) -> Predictor:
        return self._predictor if clip is None else replace(self._predictor, clip=bool(clip))

    def _recommendations(
        self, rows: Any, k: int, candidates: Any, exclude_rated: bool, client: Any, memory: Memory
    ) -> Recommendations:
        from .recommend import Recommendations, shelve

        catalogue = self._catalogue if candidates is None else shelve(self._predictor, candidates)
        rated = self._rated if exclude_rated else None
        return Recommendations(self._predictor, catalogue, rated, rows, k, client, memory)


def fitted_model(
    factors: Factors,
    matrix: Matrix,
    report: Report,
    *,
    biases: bool,
    clip: bool,
    objective: FittedObjective | None = None,
    features: tuple[Any, Any] = (None, None),
) -> Model:
    """All is in stored orientation. With no ``objective``, the fit had the plain ridge of the report."""
    f, ids = factors, (matrix.row_ids, matrix.col_ids)
    if matrix.transposed:
        f, ids = f.transposed(), ids[::-1]
        objective = objective and objective.transposed()
    # A copy only of views, such as those into the solver's padded arrays.
    arrays = (np.ascontiguousarray(array, f.P.dtype) for array in (f.P, f.Q, f.row_bias, f.col_bias))
    P, Q, row_bias, col_bias = arrays
    f = Factors(P, Q, row_bias, col_bias, float(f.mean))
    return Model(
        Predictor(f, *ids, matrix.values, bool(biases), bool(clip), objective), Pieces.of(matrix), report
    )


def load_model(path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Model:
    """Read a model that ``Model.save`` or ``r2rils fit`` wrote."""
    return Model(*saved.load(path, storage_options))
