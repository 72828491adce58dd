"""The methods of ``Model`` that predict values."""

from __future__ import annotations

from typing import Any

from ..._errors import InputError
from ..._folders.table_file import Output, Target
from ..._readers import read_options
from ..._store import entries_of
from ..arguments import Memory, flag
from ..base import ModelBase
from .evaluate import Evaluation, evaluate
from .outliers import MOST_LISTED, outliers
from .pairs import Answers, Written, pairs_of, predict, write_predictions


class PredictMethods(ModelBase):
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
        answers = Answers(self._clipping(clip), flag("return_std", return_std))
        found = predict(answers, rows, cols, read_options(options))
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
        answers = Answers(self._clipping(clip), flag("return_std", return_std))
        reading = read_options(options)
        output = Output(path, flag("overwrite", overwrite), reading.storage_options)
        return write_predictions(answers, pairs_of(pairs, reading, self._predictor), output)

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

    def outliers(self, data: Any, *, threshold: float = 4.0, limit: int = MOST_LISTED, **options: Any) -> Any:
        """The entries that lie far from their predictions: a DataFrame of ``row, col, value, prediction``.

        ``data`` is a store or anything that ``ingest`` reads with these ``options``. An entry is listed if it
        is over ``threshold`` standard deviations of the noise away, and the furthest comes first. At most
        ``limit`` are kept. Entries with an id that the model lacks are passed over.
        """
        entries = entries_of(data, read_options(options))
        return outliers(self._predictor, self.report.train_rmse, entries, threshold, limit)
