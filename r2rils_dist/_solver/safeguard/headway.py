"""Tell a run that is getting somewhere from one that stalls, cycles, wanders or blows up.

Algorithm 1 does not lower its error at every iteration, so only a long silence counts. A run makes progress
when it halves its error, as it does on the way to an exact fit, or its step, as it does on the way to a
minimum of noisy data. A costly iteration counts as several, so that patience is also a limit on passes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

PATIENCE = 20  # idle iterations

# Errors, against the size of the entries. An estimate above the first is worse than a matrix of zeros.
_ASTRAY, _BLOWN_UP = 1.0, 1e4
# The LSQR steps that count as one iteration. A healthy run may be astray at first, but not for long.
_STEPS, _STEPS_ASTRAY = 25, 4


class Headway(NamedTuple):
    error: float = math.inf  # each as it was when last halved
    step: float = math.inf
    idle: float = 0.0  # iterations since either was

    @property
    def is_lost(self) -> bool:
        return self.idle >= PATIENCE

    def after(self, error: float, step: float, inner_steps: int) -> Headway:
        """``error`` is relative to the size of the entries."""
        if not error < _BLOWN_UP:
            return self._replace(idle=math.inf)
        if error > _ASTRAY:
            return self._replace(idle=self.idle + max(inner_steps / _STEPS_ASTRAY, 1))
        marks = [new if new < old / 2 else old for new, old in ((error, self.error), (step, self.step))]
        if marks != [self.error, self.step]:
            return Headway(*marks)
        return self._replace(idle=self.idle + max(inner_steps / _STEPS, 1))
