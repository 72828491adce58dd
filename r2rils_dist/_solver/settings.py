"""The options that decide a fit's result. ``_fit/options.py`` checks them."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """With each option's default; None stands for ``"auto"``."""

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
    prior: str | None = None
    standardize: bool | None = None
    feedback: str = "explicit"
    zero_weight: float | None = None
    graded: bool | None = None  # no option: the search decides it, or the model that a fit starts from

    @property
    def implicit(self) -> bool:
        return self.feedback == "implicit"
