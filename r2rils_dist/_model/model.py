"""The fitted model as users see it. Each method checks its arguments and hands the work to a module."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._folders.table_file import Output, Target
from .._ids import Ids
from .._readers import read_options
from .._report import Report
from .._runtime.views import views
from .._solver.factors import Factors
from .._solver.fitted import FittedObjective
from .._store import DEFAULT_DUPLICATES, entries_of
from . import completed, pickled, predict, saved
from .evaluate import Evaluation, evaluate
from .predict import Written
from .predictor import Predictor
from .rated import Rated

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .catalogue import Catalogue
    from .ranking import Ranking
    from .recommend import Recommendations

Memory = int | str | None


class Model:
    """A completed matrix: ``mean + row_biases[i] + col_biases[j] + row_factors[i] @ col_factors[j]``.

    Get one from ``complete`` or ``load_model``. A model never changes, takes and returns your own ids, and
    may be shared by threads.
    """

    __module__ = "r2rils_dist"  # the name that a pickle records

    def __init__(self, _predictor: Predictor, _rated: Rated, _report: Report) -> None:
        self._predictor, self._rated, self._report = pickled.up_to_date(_predictor, _report), _rated, _report

    def __getstate__(self) -> dict[str, Any]:
        return pickled.state_of(self._predictor, self._rated, self._report)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._predictor, self._rated, self._report = pickled.restored(state)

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
        """The numbers of rows and of columns that the model knows."""
        return self._predictor.shape

    @property
    def rank(self) -> int:
        """The number of factors of each row and column."""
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
        """A copy, indexed by id; zeros in a model without biases."""
        return completed.labelled(self._factors.row_bias, self._row_ids, "row")

    @property
    def col_biases(self) -> pd.Series:
        """A copy, indexed by id; zeros in a model without biases."""
        return completed.labelled(self._factors.col_bias, self._col_ids, "col")

    def predict(
        self,
        rows: Any,
        cols: Any = None,
        *,
        clip: bool | None = None,
        return_std: bool = False,
        **options: Any,
    ) -> Any:
        """Predictions for the pairs ``(rows[e], cols[e])``, as a float64 array in their order.

        A single id on one side is paired with every id on the other. Without ``cols``, ``rows`` holds the
        pairs: a frame, a file, or anything else that ``ingest`` reads with these ``options``. Dask arrays
        give a lazy array, and Dask Series or a Dask DataFrame a lazy Series.

        An unknown id gets the mean plus whichever bias is known. ``clip`` says whether to keep predictions
        within the range of the training values; by default, as the fit chose.

        With ``return_std`` the result is a pair: the predictions, and the standard deviation of a new
        observation around each. That needs a model with a learned prior.
        """
        answers = predict.Answers(self._clipping(clip), bool(return_std))
        found = predict.predict(answers, rows, cols, read_options(options))
        return tuple(found) if return_std else found[0]

    def write_predictions(
        self,
        pairs: Any,
        path: Target,
        *,
        clip: bool | None = None,
        return_std: bool = False,
        overwrite: bool = False,
        **options: Any,
    ) -> Written:
        """Stream ``row, col, prediction`` to a Parquet or CSV file, in the order of the pairs.

        ``return_std`` adds the column ``std``. The result has the pairs' ``count``, and the ``unknown``.
        """
        answers, reading = predict.Answers(self._clipping(clip), bool(return_std)), read_options(options)
        output = Output(path, overwrite, reading.storage_options)
        return predict.write_predictions(answers, entries_of(pairs, reading, pairs=True), output)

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
        if self._predictor.implicit:
            raise InputError(
                "A model of implicit feedback ranks columns and predicts no values, so it has no RMSE. "
                "Use evaluate_ranking (r2rils evaluate --top 10)."
            )
        return evaluate(self._clipping(clip), entries_of(test, read_options(options)), client, memory)

    def evaluate_ranking(
        self,
        test: Any,
        k: int = 10,
        threshold: float | None = None,
        *,
        candidates: Any = None,
        client: Any = None,
        memory: Memory = None,
        **options: Any,
    ) -> Ranking:
        """How well each row's top ``k`` finds its relevant test entries, beside the most popular columns.

        An entry is relevant if its value is at least ``threshold``; with None, every one is. Every column
        that the row did not have in training competes. With ``candidates`` only those do, and test entries
        in other columns are left out.
        """
        from .ranking import evaluate_ranking

        reading = read_options(options, implicit=self._predictor.implicit)
        asked: dict[str, Any] = {"k": k, "candidates": candidates, "memory": memory}
        recommend = partial(self._recommendations, exclude_rated=True, client=client, **asked)
        return evaluate_ranking(
            self._predictor, self._rated, recommend, test, reading, threshold=threshold, **asked
        )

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
        columns with the best biases; with implicit feedback, the most popular ones.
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
            Anything that ``ingest`` reads with these ``options``, ``weights`` among them. A line that is
            known already gets new factors from the entries given here alone, so give all of them.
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
        from .fold_in import folded

        reading = read_options(options, implicit=self._predictor.implicit)
        tables = row_features, col_features
        return Model(
            *folded(self._predictor, self._rated, entries, side, tables, duplicates, memory, reading),
            self._report,
        )

    def to_dask_array(self, *, chunks: Any = "auto", clip: bool | None = None) -> Any:
        """The completed matrix, lazily. ``row_factors.index`` and ``col_factors.index`` label its axes."""
        return completed.dask_array(self._clipping(clip), chunks)

    def svd(self, *, biases: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``U, s, Vt`` of the product of the factors; with ``biases``, of the whole unclipped matrix."""
        return completed.svd(*completed.sides(self._factors, biases and self._biases))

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
        self._predictor, self._rated = saved.save(
            self._predictor, self._rated, self._report, path, overwrite, storage_options
        )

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

    @property
    def _objective(self) -> FittedObjective:
        return self._predictor.objective

    @cached_property
    def _catalogue(self) -> Catalogue:
        from .recommend import shelve

        return shelve(self._predictor)

    def _clipping(self, clip: bool | None) -> Predictor:
        predictor = self._predictor.for_predicting()
        return predictor if clip is None else replace(predictor, clip=bool(clip))

    def _recommendations(
        self, rows: Any, k: int, candidates: Any, exclude_rated: bool, client: Any, memory: Memory
    ) -> Recommendations:
        from .recommend import Recommendations, shelve

        catalogue = self._catalogue if candidates is None else shelve(self._predictor, candidates)
        rated = self._rated if exclude_rated else None
        return Recommendations(self._predictor, catalogue, rated, rows, k, client, memory)


def load_model(path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Model:
    """Read a model that ``Model.save`` or ``r2rils fit`` wrote."""
    return Model(*saved.load(path, storage_options))
