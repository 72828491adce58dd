"""Tuning, kept apart from timing: it is slow but needs no quiet machine, so its results stay on disk.

They are in ``kept/`` under ``--out``. Remove that folder to tune afresh.
"""

import json
import math
from dataclasses import dataclass

WORTH_OF_A_DOUBLING = 5e-4  # the share of the loss that twice the rank or twice the iterations must save
_COSTLY = ("rank", "iterations")


@dataclass(frozen=True)
class Grid:
    """The values that a setting may take, and the one from which the walk starts."""

    values: tuple
    start: float


def kept(out, name, make):
    """What ``make()`` returned the first time; anything that JSON holds."""
    path = out / "kept" / f"{name}.json"
    if not path.exists():
        text = json.dumps(make())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def tuned(args, name, grids, loss_of):
    """The best settings and their loss. One setting at a time moves along its grid while that helps.

    Under ``--tiny`` and ``--no-tuning`` it moves only to settings that an earlier run has tried. The loss of
    any other counts as infinite.
    """
    start = {key: grid.start for key, grid in grids.items()}

    def loss(settings):
        label = ",".join(f"{key}={value:g}" for key, value in settings.items())
        tried = (args.out / "kept" / name / f"{label}.json").exists()
        if not tried and (args.no_tuning or (args.tiny and settings != start)):
            return math.inf
        return kept(args.out, f"{name}/{label}", lambda: _shown(f"{name}, {label}", loss_of(**settings)))

    def score(settings):
        doublings = sum(math.log2(settings.get(key, 1)) for key in _COSTLY)
        return loss(settings) + abs(loss(settings)) * WORTH_OF_A_DOUBLING * doublings

    best, before = start, None
    while best != before:
        before = best
        for key, grid in grids.items():
            for step in (-1, 1):
                while 0 <= (place := grid.values.index(best[key]) + step) < len(grid.values):
                    neighbour = best | {key: grid.values[place]}
                    if not score(neighbour) < score(best):
                        break
                    best = neighbour
    return best, loss(best)


def _shown(label, loss):
    print(f"  {label}: {loss:.5f}", flush=True)
    return loss


def described(settings):
    return ", ".join(f"{key} {value:g}" for key, value in settings.items())
