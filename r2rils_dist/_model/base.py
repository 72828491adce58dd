"""What a model holds, and its plain attributes. The classes that add its methods build on this one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from .._ids import Ids
from .._report import Report
from .._solver.factors import Factors
from .._solver.fitted import FittedObjective
from .arguments import flag
from .completed import labelled
from .predictor import Predictor
from .rated import Rated

if TYPE_CHECKING:
    import pandas as pd

    from .._neighbors import Blend


class Parts(NamedTuple):
    """All that a model holds. ``blend`` is what its lists have beside the factors: neighbours and trends."""

    predictor: Predictor
    rated: Rated
    report: Report
    blend: Blend | None = None


class ModelBase:
    _predictor: Predictor
    _rated: Rated
    _report: Report
    _blend: Blend | None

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
        return self._predictor.rank

    @property
    def mean(self) -> float:
        """The constant term; 0 in a model without biases."""
        return self._factors.mean

    @property
    def row_factors(self) -> pd.DataFrame:
        """A copy, indexed by id, in the order of the rows of ``to_dask_array`` and ``svd``."""
        return labelled(self._factors.P, self._row_ids, "row", self._predictor.dead)

    @property
    def col_factors(self) -> pd.DataFrame:
        """A copy, indexed by id, in the order of the columns of ``to_dask_array`` and ``svd``."""
        return labelled(self._factors.Q, self._col_ids, "col", self._predictor.dead)

    @property
    def row_biases(self) -> pd.Series:
        """A copy, indexed by id; zeros in a model without biases."""
        return labelled(self._factors.row_bias, self._row_ids, "row")

    @property
    def col_biases(self) -> pd.Series:
        """A copy, indexed by id; zeros in a model without biases."""
        return labelled(self._factors.col_bias, self._col_ids, "col")

    @property
    def _parts(self) -> Parts:
        return Parts(self._predictor, self._rated, self._report, self._blend)

    def _hold(self, parts: Parts) -> None:
        vars(self).pop("_scorings", None)  # they read the parts that were held before
        self._predictor, self._rated, self._report, self._blend = parts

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

    def _clipping(self, clip: Any) -> Predictor:
        """What predicts, with the clipping asked for; with None, as the fit chose."""
        predictor = self._predictor.for_predicting()
        return predictor if clip is None else replace(predictor, clip=flag("clip", clip))
