"""Tell a run that is getting somewhere from one that stalls, cycles or blows up.

Algorithm 1 does not lower its error at every iteration, so only a long silence counts. A run makes progress
when it halves its error, as it does on the way to an exact fit, or its step, as it does on the way to a
minimum of noisy data.
"""

from __future__ import annotations

import math
from typing import NamedTuple

_BLOWN_UP = 1e4  # the error, against the size of the entries
HARD_SOLVE = 200  # LSQR steps; a run whose solves have become this hard uses up its patience faster


class Headway(NamedTuple):
    error: float = math.inf  # each as it was when last halved
    step: float = math.inf
    idle: float = 0.0  # iterations since either was

    def after(self, error: float, step: float, inner_steps: int) -> Headway:
        """``error`` is relative to the size of the entries."""
        if not error < _BLOWN_UP:
            return self._replace(idle=math.inf)
        marks = [new if new < old / 2 else old for new, old in ((error, self.error), (step, self.step))]
        if marks != [self.error, self.step]:
            return Headway(*marks)
        return self._replace(idle=self.idle + max(inner_steps / HARD_SOLVE, 1))
