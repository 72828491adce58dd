"""The methods of ``Model`` that rank. Numba is loaded only when one is called."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..._folders.table_file import Output, Target
from ..._readers import read_options
from ..arguments import Memory
from ..base import ModelBase
from ..predict import Written

if TYPE_CHECKING:
    import pandas as pd

    from ..._kernels.catalogue import Catalogue
    from .ranking import Ranking
    from .recommend import Recommendations


class RankMethods(ModelBase):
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

    @cached_property
    def _catalogue(self) -> Catalogue:
        from .recommend import shelve

        return shelve(self._predictor)

    def _recommendations(
        self, rows: Any, k: int, candidates: Any, exclude_rated: bool, client: Any, memory: Memory
    ) -> Recommendations:
        from .recommend import Recommendations, shelve

        catalogue = self._catalogue if candidates is None else shelve(self._predictor, candidates)
        rated = self._rated if exclude_rated else None
        return Recommendations(self._predictor, catalogue, rated, rows, k, client, memory)
