"""The options that decide a fit's result, each declared once.

The checks, the defaults, the command's flags, the docstring of ``complete`` and a checkpoint's identity all
come from ``Settings``. Nothing here loads NumPy, so that ``r2rils --help`` stays quick.
"""

from __future__ import annotations

import inspect
import math
import textwrap
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any, NamedTuple

from ._errors import InputError

UPDATES = ("average", "subspace", "projection", "naive")


class Whole(NamedTuple):
    least: int

    def accepted(self, value: Any) -> int | None:
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        return int(value) if whole and int(value) >= self.least else None

    def __str__(self) -> str:
        return f"a whole number of at least {self.least}"


class Number(NamedTuple):
    below: float = math.inf

    def accepted(self, value: Any) -> float | None:
        real = isinstance(value, Real) and not isinstance(value, bool)
        return float(value) if real and 0 <= float(value) < self.below else None

    def __str__(self) -> str:
        return "a finite number of at least 0" + f" and below {self.below:g}" * (self.below < math.inf)


class Switch(NamedTuple):
    def accepted(self, value: Any) -> bool | None:
        of_numpy = getattr(value, "dtype", None) == "bool" and value.shape == ()
        return bool(value) if isinstance(value, bool) or of_numpy else None

    def __str__(self) -> str:
        return "True or False"


class Choice(NamedTuple):
    words: tuple[str, ...]

    def accepted(self, value: Any) -> str | None:
        return value if isinstance(value, str) and value in self.words else None

    def __str__(self) -> str:
        return f"one of {', '.join(self.words)}"


class FitOption(NamedTuple):
    form: Whole | Number | Switch | Choice
    description: str
    auto: bool = False  # whether it may be "auto", which ``Settings`` holds as None
    identifies: bool = True  # whether a checkpoint resumes only under the same value

    def checked(self, name: str, value: Any) -> Any:
        if self.auto and isinstance(value, str) and value == "auto":
            return None
        if (accepted := self.form.accepted(value)) is None:
            alternative = ' or "auto"' * self.auto
            raise InputError(f"{name} must be {self.form}{alternative}, not {value!r}.")
        return accepted


def _option(default: Any, form: Any, description: str, identifies: bool = True) -> Any:
    option = FitOption(form, description, default in (None, MISSING), identifies)
    return field(default=default, metadata={"option": option})


@dataclass(frozen=True)
class Settings:
    """The options of a fit. None stands for ``"auto"``."""

    rank: int | None = _option(
        MISSING, Whole(1), "The most components that the model may have. auto chooses on held-out entries."
    )
    ridge: float | None = _option(
        None,
        Number(),
        "One penalty for all factors, free of the data's unit; about 1 suits ratings. 0 is the paper's "
        "algorithm, for exact data. auto finds the penalty, as prior says.",
    )
    biases: bool | None = _option(
        None,
        Switch(),
        "Fit a mean, and an offset for each row and column. By default, unless the ridge is 0.",
    )
    max_iter: int = _option(
        300,
        Whole(1),
        "The most iterations of any one fit; a trial or a restart is another.",
        identifies=False,
    )
    inner_tol: float | None = _option(
        None, Number(below=1), "How far LSQR lowers the residual of Step I's normal equations."
    )
    tol: float | None = _option(
        None, Number(below=1), "The fit ends when its objective changes by less than this share."
    )
    restarts: int = _option(
        0, Whole(0), "Up to this many more fits from random starts, until the best value has been seen twice."
    )
    seed: int = _option(0, Whole(0), "Decides all that is random, such as starts and held-out entries.")
    clip: bool = _option(
        True, Switch(), "With a penalty, keep predictions within the range of the training values."
    )
    safeguard: bool = _option(True, Switch(), "With a ridge of 0, rescue a fit that stalls.")
    update: str = _option("average", Choice(UPDATES), "With a ridge of 0, the form of Step II.")
    scale_columns: bool = _option(False, Switch(), "With a ridge of 0, use the column-scaled form of Step I.")
    prior: str | None = _option(
        None,
        Choice(("learned", "ridge")),
        "learned finds a penalty for each factor within the fit, and gives error bars. ridge searches for "
        "one ridge. auto is learned unless the ridge is a number.",
    )
    standardize: bool | None = _option(
        None,
        Switch(),
        "Give each column its own centre and scale. A learned prior does so by itself if spreads differ.",
    )
    feedback: str = _option(
        "explicit",
        Choice(("explicit", "implicit")),
        "explicit predicts values. implicit ranks columns, from clicks, plays or purchases.",
    )
    zero_weight: float | None = _option(
        None,
        Number(below=1e9),
        "With implicit feedback, the weight of all cells together against that of all interactions.",
    )
    neighbors: bool | None = _option(
        None,
        Switch(),
        "With implicit feedback, add item neighbors to the lists. By default, if held-out interactions gain.",
    )
    loss: str | None = _option(
        None,
        Choice(("squared", "robust")),
        "robust takes weight from stray values. auto tries it if the residuals have a heavy tail.",
    )
    graded: bool | None = None  # no option: the search decides it, or the model that a fit starts from

    @property
    def implicit(self) -> bool:
        return self.feedback == "implicit"

    @classmethod
    def checked(cls, given: dict[str, Any]) -> Settings:
        """From the options as a user writes them, among which other names may stand."""
        return cls(**{name: option.checked(name, given[name]) for name, option in OPTIONS.items()})

    def identity(self) -> dict[str, Any]:
        """The options that must be equal for a checkpoint to resume."""
        return {name: _as_written(getattr(self, name)) for name, o in OPTIONS.items() if o.identifies}


def _as_written(value: Any) -> Any:
    return "auto" if value is None else value


OPTIONS: dict[str, FitOption] = {f.name: f.metadata["option"] for f in fields(Settings) if f.metadata}
DEFAULTS = SimpleNamespace(**{name: _as_written(getattr(Settings, name, None)) for name in OPTIONS})


def with_options(docstring: str | None) -> str | None:
    """A docstring with each option's description in place of its line ``{options}``."""
    entries = (f"{name}\n{_indented(option.description)}" for name, option in OPTIONS.items())
    return docstring and inspect.cleandoc(docstring).replace("{options}", "\n".join(entries))


def _indented(text: str) -> str:
    return textwrap.fill(text, 106, initial_indent="    ", subsequent_indent="    ")
