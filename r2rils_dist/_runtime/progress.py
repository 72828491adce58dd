"""A fit's progress: a bar where someone is watching, and otherwise one log line an iteration."""

from __future__ import annotations

import logging
import sys
from typing import Any, Self

from .._report import Iteration
from .activity import heard

log = logging.getLogger("r2rils_dist.progress")

_REDRAW_SECONDS = 0.1


def describe(step: Iteration) -> str:
    """One iteration as a plain line."""
    held_out = "" if step.validation_rmse is None else f", held-out {step.validation_rmse:.5g}"
    return (
        f"iteration {step.iteration} ({step.stage}): RMSE {step.train_rmse:.5g}{held_out}, "
        f"rank {step.rank}, ridge {step.ridge:.3g}, {step.passes} passes, {step.seconds:.1f} s"
    )


class Progress:
    """A context manager to be called with each iteration.

    ``mode`` True always draws a bar, False never, and None on a terminal or in a notebook. Nobody knows
    when a fit will converge, so the bar measures the iterations against their ``limit``.
    """

    def __init__(self, mode: bool | None = None, limit: int = 300) -> None:
        notebook = _in_notebook()
        wanted = notebook or _on_terminal() if mode is None else mode
        self._bar = None if not wanted else _NotebookBar() if notebook else _TerminalBar()
        self._limit = max(limit, 1)
        self._last: Iteration | None = None
        self._drawn_at = -_REDRAW_SECONDS

    def __enter__(self) -> Self:
        return self

    def __call__(self, step: Iteration) -> None:
        self._last = step
        level = logging.INFO if self._bar is None else logging.DEBUG
        if log.isEnabledFor(level):
            log.log(level, describe(step), extra={"fields": vars(step)})
        if self._bar is not None and step.seconds - self._drawn_at >= _REDRAW_SECONDS:
            self._drawn_at = step.seconds
            heard()
            # The search and the restarts count too, so the count can pass the limit.
            self._bar.draw(step.iteration / max(self._limit, step.iteration + 1), describe(step))

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._bar is not None and self._last is not None:
            if error_type is None:
                self._bar.draw(1.0, describe(self._last))
            self._bar.close()


class _TerminalBar:
    def __init__(self) -> None:
        self._bar: Any = None

    def draw(self, share: float, text: str) -> None:
        from tqdm import tqdm

        if self._bar is None:
            self._bar = tqdm(total=1.0, file=sys.stderr, bar_format="|{bar:12}| {desc}", dynamic_ncols=True)
        self._bar.n = share
        self._bar.set_description_str(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class _NotebookBar:
    """Plain HTML that is updated in place: it needs no widgets, and stays in the saved notebook."""

    def __init__(self) -> None:
        self._handle: Any = None

    def draw(self, share: float, text: str) -> None:
        from IPython.display import display

        bundle = {"text/plain": text, "text/html": f'<progress value="{share:.3f}"></progress> {text}'}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)

    def close(self) -> None:
        self._handle = None


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
