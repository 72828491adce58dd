"""The options that decide a fit's result, checked before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._errors import InputError

UPDATES = ("average", "subspace", "projection", "naive")


@dataclass(frozen=True)
class Settings:
    """None stands for ``"auto"``."""

    rank: int | None
    ridge: float | None = None
    biases: bool | None = None
    max_iter: int = 300
    inner_tol: float | None = None
    tol: float | None = None
    restarts: int = 0
    seed: int = 0
    clip: bool = True
    safeguard: bool = True
    update: str = "average"
    scale_columns: bool = False

    def is_exact(self, ridge: float) -> bool:
        """Whether a fit at this ridge is the paper's Algorithm 1, which has no biases."""
        return ridge == 0 and not self.biases


def checked_settings(*, rank: Any, ridge: Any, biases: Any, update: Any, **rest: Any) -> Settings:
    if update not in UPDATES:
        raise InputError(f"update must be one of {', '.join(UPDATES)}, not {update!r}.")
    settings = Settings(
        rank=None if _is_auto(rank) else _whole("rank", rank, 1, ' or "auto"'),
        ridge=None if _is_auto(ridge) else checked_number("ridge", ridge, ' or "auto"'),
        biases=None if _is_auto(biases) else _flag("biases", biases, ' or "auto"'),
        update=update,
        max_iter=_whole("max_iter", rest["max_iter"], 1),
        **{name: _whole(name, rest[name], 0) for name in ("restarts", "seed")},
        **{name: _tolerance(name, rest[name]) for name in ("inner_tol", "tol")},
        **{name: _flag(name, rest[name]) for name in ("clip", "safeguard", "scale_columns")},
    )
    paper_only = settings.update != "average" or settings.scale_columns
    if paper_only and (settings.ridge is None or not settings.is_exact(settings.ridge)):
        raise InputError("update and scale_columns vary the paper's algorithm: set ridge=0, without biases.")
    return settings


def checked_number(name: str, value: Any, alternative: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0{alternative}, not {value!r}.")
    return float(value)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _whole(name: str, value: Any, least: int, alternative: str = "") -> Any:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}{alternative}, not {value!r}.")
    return int(value)


def _flag(name: str, value: Any, alternative: str = "") -> Any:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False{alternative}, not {value!r}.")
    return bool(value)


def _tolerance(name: str, value: Any) -> Any:
    if _is_auto(value):
        return None
    if checked_number(name, value, ' or "auto"') >= 1:
        raise InputError(f"{name} is a relative tolerance and must be below 1, not {value!r}.")
    return float(value)
