"""The score by which a model of implicit feedback ranks, when it has more than its factors.

    score(i, b) = factor_gain_b · (p_i·q_b + own · √h_ib)  +  gain_b · Σ_a h_ia · source_a · S_ab  +  offset_b

S is the table of neighbours, and h is row i's history: 1 for each of its columns, or less for an
interaction that is old or of low confidence. ``terms.py`` makes the arrays over the columns from a ``Mix``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Mix(NamedTuple):
    """How much each part counts, against a row's best score from the factors. These defaults add nothing."""

    near: float = 0.0  # the weight of the neighbours
    source: float = 0.9  # a row's own column passes on n^−source of its similarities, if it has n entries
    rare: float = 0.0  # and a neighbour gets n^−rare of them
    popular: float = 0.0  # the factors' score grows with n^popular
    trend: float = 0.0  # the power of a column's rise in demand, by which its score is multiplied
    fresh: float = 0.0  # the weight of recent demand itself
    half_life: float = 0.03  # of recent demand, as a share of the time that the log spans
    memory: float | None = None  # an event counts half after so many later ones of its row; None: in full
    own: float = 0.0  # the weight of the row's own history, where it may be offered again


class BlendSettings(NamedTuple):
    """The mix for lists of new columns, and for lists that may repeat a row's own, if that differs."""

    new: Mix
    repeats: Mix | None = None

    @property
    def mixes(self) -> tuple[Mix, ...]:
        return (self.new,) if self.repeats is None else (self.new, self.repeats)

    @property
    def uses_table(self) -> bool:
        return any(mix.near for mix in self.mixes)

    def to_json(self) -> dict[str, Any]:
        return {name: mix._asdict() for name, mix in zip(self._fields, self.mixes, strict=False)}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> BlendSettings:
        return cls(**{name: Mix(**mix) for name, mix in fields.items()})


class Terms(NamedTuple):
    """The score's float32 arrays over the columns. A column without entries needs only a factor gain of 1."""

    factor_gain: np.ndarray
    offset: np.ndarray
    source: np.ndarray
    gain: np.ndarray
    own: float


@dataclass(frozen=True, eq=False)
class Blend:
    """All that a model keeps for that score, by the user's rows and columns."""

    settings: BlendSettings
    mixed: tuple[Terms, ...]  # for each of the settings' mixes
    neighbors: Any = None  # uint32, a row for each column, the best first; an array or a ``Tall``
    similarities: Any = None  # float32 alike; a short list ends in zeros
    demand: np.ndarray | None = None  # with times, each column's recent events, against the most
    weighted: bool = False  # whether the interactions came with weights

    def terms(self, repeats: bool) -> Terms:
        """For lists that may repeat a row's own columns, or for those that may not."""
        return self.mixed[-1 if repeats else 0]

    @property
    def weighs_history(self) -> bool:
        """Whether h can differ from 1, so that a model must keep it."""
        varies = self.weighted or self.demand is not None
        return varies and any(mix.near or mix.own for mix in self.settings.mixes)

    def history(
        self,
        indptr: np.ndarray,
        weights: np.ndarray | None = None,
        times: np.ndarray | None = None,
        counts: np.ndarray | None = None,
    ) -> np.ndarray:
        """h for the entries of some rows in CSR form: entries x 2, of which the second is for repeats.

        ``weights`` are in units of the mean training weight. ``times`` are those of the events, entry after
        entry, and ``counts`` says how many each entry has, unless all have one.
        """
        later = None if self.demand is None or times is None else later_events(indptr, times, counts)
        given = None if weights is None else confidences(weights)
        size, mixes = int(indptr[-1]), self.settings.mixes
        return np.column_stack([history(size, given, later, counts, mixes[k].memory) for k in (0, -1)])

    def to_state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Attributes for JSON, and arrays by name."""
        attributes = {"settings": self.settings.to_json(), "own": [terms.own for terms in self.mixed]}
        arrays = {name: getattr(self, name) for name in ("neighbors", "similarities", "demand")}
        arrays["terms"] = np.column_stack([array for terms in self.mixed for array in terms[:4]])
        return attributes | {"weighted": self.weighted}, {k: a for k, a in arrays.items() if a is not None}

    @classmethod
    def from_state(cls, attributes: dict[str, Any], read: Callable[[str], Any]) -> Blend:
        """The inverse of ``to_state``. ``read`` gives None for an array that is not there."""
        settings = BlendSettings.from_json(attributes["settings"])
        terms, neighbors, similarities, demand = map(read, ("terms", "neighbors", "similarities", "demand"))
        n = -1 if terms is None else len(terms)
        table = [None if array is None else array.shape for array in (neighbors, similarities)]
        if (
            terms is None
            or terms.shape != (n, 4 * len(settings.mixes))
            or table[0] != table[1]
            or (len(neighbors) != n if neighbors is not None else settings.uses_table)
            or (demand is not None and demand.shape != (n,))
        ):
            raise ValueError("the arrays of the neighbors and the trends do not match")
        arrays = np.ascontiguousarray(np.asarray(terms).T).reshape(-1, 4, n)
        mixed = tuple(Terms._make((*four, own)) for four, own in zip(arrays, attributes["own"], strict=True))
        demand = None if demand is None else np.asarray(demand)
        return cls(settings, mixed, neighbors, similarities, demand, attributes["weighted"])


def confidences(weights: np.ndarray) -> np.ndarray:
    """What weights with a mean of 1 count for. Above 1 they grow slowly, so that no entry drowns the rest."""
    return np.where(weights > 1, 1 + np.log(np.maximum(weights, 1)), weights).astype(np.float32)


def later_events(indptr: np.ndarray, times: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """For each event of some rows, how many of its row's are later."""
    from .._kernels.neighbors import count_later

    indptr = np.array(indptr, np.int64)
    bounds = indptr if counts is None else np.append(0, np.cumsum(counts, dtype=np.int64))[indptr]
    later = np.empty(len(times), np.float32)
    count_later(bounds, np.array(times, np.float64), np.argsort(times), later)
    return later


def history(
    size: int,
    weights: np.ndarray | None,
    later: np.ndarray | None,
    counts: np.ndarray | None,
    memory: float | None,
) -> np.ndarray:
    """h for so many entries: the sum of each one's events, halved for every ``memory`` later ones."""
    h = np.ones(size, np.float32)
    if later is not None and size:
        h = sum_by_entry(np.exp2(np.maximum(later / np.float32(-(memory or np.inf)), -40)), counts)
    return h if weights is None else h * weights


def sum_by_entry(of_events: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """``counts`` gives the events of each entry, unless all have one."""
    if counts is None:
        return of_events
    return np.add.reduceat(of_events, np.cumsum(counts, dtype=np.int64) - counts)
