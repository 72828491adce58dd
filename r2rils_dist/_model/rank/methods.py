"""The methods of ``Model`` that rank. Numba is loaded only when one is called."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..._errors import InputError, warn
from ..._folders.table_file import Output, Target
from ..._readers import read_options
from ..._store.blocks import whole_number
from ..arguments import Memory, flag, side_of
from ..base import ModelBase
from ..predict import Written

if TYPE_CHECKING:
    import pandas as pd

    from .ranking import Ranking
    from .recommend import Request, Scoring
    from .similar import Similar

_NO_TABLE = 'This model has no table of neighbours. Fit with feedback="implicit" and neighbors=True for one.'


class RankMethods(ModelBase):
    def recommend(
        self,
        rows: Any = None,
        k: int = 10,
        *,
        candidates: Any = None,
        exclude: Any = None,
        exclude_rated: bool = True,
        neighbors: bool | None = None,
        client: Any = None,
        memory: Memory = None,
    ) -> pd.DataFrame:
        """Each row's ``k`` best columns, as ``row, col, score``, best first. Scores are not clipped.

        Parameters
        ----------
        rows
            One id, several, or None for all. An unknown row gets the columns with the best biases; with
            implicit feedback, those most in demand.
        k
            A row gets fewer if fewer qualify.
        candidates, exclude
            The only columns to consider, and those to leave out. Each is ids that hold for every row, or
            pairs: a dictionary from a row to its ids, a frame of two columns, a file or a store. Under pairs
            of candidates, a row that has none gets no list.
        exclude_rated
            Leave out the columns that the row had in training or in ``fold_in``.
        neighbors
            False ranks by the factors alone, without neighbours or times. None ranks as the fit chose.
        client
            A Dask client, or False for this machine's threads. The default is the current client, if any.
        memory
            The budget of this process, such as ``"4GiB"``.
        """
        from .recommend import Recommendations

        request = self._request(k, candidates, exclude, exclude_rated, neighbors, client, memory)
        tables = Recommendations(request, rows)
        return pa.concat_tables([tables.empty, *tables]).to_pandas()

    def write_recommendations(
        self,
        path: Target,
        *,
        rows: Any = None,
        k: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        exclude_rated: bool = True,
        neighbors: bool | None = None,
        client: Any = None,
        memory: Memory = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> Written:
        """Stream what ``recommend`` returns to a Parquet or CSV file, block by block."""
        from .recommend import Recommendations

        output = Output(path, flag("overwrite", overwrite), storage_options)
        request = self._request(
            k, candidates, exclude, exclude_rated, neighbors, client, memory, storage_options
        )
        tables = Recommendations(request, rows)
        output.write(tables, tables.empty)
        return Written(tables.count, tables.unknown)

    def evaluate_ranking(
        self,
        test: Any,
        k: int = 10,
        threshold: float | None = None,
        *,
        candidates: Any = None,
        exclude: Any = None,
        exclude_rated: bool = True,
        neighbors: bool | None = None,
        client: Any = None,
        memory: Memory = None,
        **options: Any,
    ) -> Ranking:
        """How well the lists of ``recommend`` find the relevant test entries, beside some simple rules.

        An entry is relevant if its value is at least ``threshold``; with None, every one is. Test entries
        that ``candidates`` or ``exclude`` keep out of the lists are left out. Those that were training
        entries too count as misses, unless ``exclude_rated`` is False.
        """
        from .ranking import evaluate_ranking

        reading = read_options(options, implicit=self._predictor.implicit)
        request = self._request(
            k, candidates, exclude, exclude_rated, neighbors, client, memory, reading.storage_options
        )
        return evaluate_ranking(request, test, reading, threshold)

    def similar(
        self,
        cols: Any = None,
        k: int = 10,
        *,
        side: str = "cols",
        candidates: Any = None,
        neighbors: bool = False,
        ids: Any = None,
    ) -> pd.DataFrame:
        """For one column, several or all, the ``k`` others most like it, as ``col, similar, score``.

        The score is the cosine between the two columns' factors. With ``neighbors`` it comes from the model's
        table of the columns that share the most rows. ``side="rows"`` compares rows, by the cosine, and
        gives ``row, similar, score``. ``ids`` is another name for the first argument.
        """
        if ids is not None and cols is not None:
            raise InputError("ids is another name for the first argument of similar. Give only one of them.")
        tables = self._similar(cols if ids is None else ids, k, side, candidates, neighbors)
        return pa.concat_tables([tables.empty, *tables]).to_pandas()

    def _similar(self, ids: Any, k: int, side: str, candidates: Any, neighbors: bool) -> Similar:
        from .similar import Similar

        side, neighbors = side_of(side), flag("neighbors", neighbors)
        if neighbors and side == "rows":
            raise InputError('Only columns have a table of neighbours. Leave out neighbors with side="rows".')
        if neighbors and not self._has_table:
            raise InputError(_NO_TABLE)
        return Similar(self._predictor, self._blend if neighbors else None, side, ids, k, candidates)

    @property
    def _has_table(self) -> bool:
        return self._blend is not None and self._blend.neighbors is not None

    @cached_property
    def _scorings(self) -> dict[tuple[bool, bool], Scoring]:
        """By whether the blend is used, and whether it is its settings for repeats."""
        return {}

    def _request(
        self,
        k: int,
        candidates: Any,
        exclude: Any,
        exclude_rated: Any,
        neighbors: Any,
        client: Any,
        memory: Memory,
        storage_options: Any = None,
    ) -> Request:
        from .filters import Filters
        from .recommend import Request, Scoring

        k = whole_number("k", k, 1)
        exclude_rated = flag(
            "exclude_rated", exclude_rated, "To leave out certain ids, give them as exclude."
        )
        blend = self._blend if neighbors is None or flag("neighbors", neighbors) else None
        if neighbors and not self._has_table:
            warn(f"The lists are made without neighbours. {_NO_TABLE}")
        key = blend is not None, blend is not None and not exclude_rated
        scoring = self._scorings.get(key) or Scoring(self._predictor, blend, repeats=key[1])
        self._scorings[key] = scoring
        filters = Filters.read(self._predictor, candidates, exclude, memory, storage_options)
        demand = None if self._blend is None else self._blend.demand
        return Request(scoring, self._rated, demand, filters, k, exclude_rated, client, memory)
