"""What an implicit fit does for its lists once it has factors: choose a blend's settings, and make it.

A choice is a dictionary that JSON can hold, so that a checkpoint keeps it. Factors are in stored orientation.
"""

from __future__ import annotations

import logging
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..._engine.engine import Engine
from ..._engine.view import View
from ..._neighbors import Blend, BlendSettings, Mix
from ..._neighbors.interactions import Interactions, Tasks, has_times
from ..._neighbors.terms import blend_of
from ..._report import BlendTrial
from ..._runtime.control import stop_when
from ..._runtime.machine import LIBRARIES, MIB, memory_budget
from ..._solver.factors import Factors
from ..._solver.penalised.held_ranking import TOP
from ..._store.matrix import Matrix
from .search import USUAL_NEAR, USUAL_OWN, USUAL_TIME, search_blend

if TYPE_CHECKING:
    from ..._model import Model

log = logging.getLogger("r2rils_dist.solver")

Choice = dict[str, Any]

_LEAST_TASK_BYTES, _AMPLE_BYTES = 16 * MIB, 64 * MIB  # with less, a task scans the store more often
_MOST_TABLE_BYTES = 128 * MIB  # a larger table goes to the temporary folder


def choose_blend(engine: Engine, view: View, factors: Factors, neighbors: bool | None) -> Choice:
    """``factors`` were fitted without what ``view`` holds out. ``neighbors=None`` lets the data decide."""
    matrix = engine.matrix
    data = Interactions(matrix, view)
    repeats = data.timed and _has_repeats(matrix)
    with stop_when(engine.must_stop):
        found = search_blend(data, *_by_user(factors, matrix), neighbors, repeats, _tasks(engine))
    if found is None:
        log.info(
            "No row has both training and held-out interactions, so the lists keep their usual settings."
        )
        return unsearched_blend(matrix, neighbors, None)
    settings, trials = found
    for again, mix in zip((False, True), settings.mixes, strict=False):
        _log_choice(mix, [trial for trial in trials if trial.repeats == again])
    if has_times(matrix) and not data.timed:
        settings = _for_times(settings, matrix, had_times=False)
        log.info("The trends could not be tested, and have usual settings: %s.", _described(settings.new))
    return _choice(settings if has_times(matrix) or settings.uses_table else None, trials)


def unsearched_blend(matrix: Matrix, neighbors: bool | None, init: Model | None) -> Choice:
    """The settings of ``init``, as far as they apply. What it lacks and the user asks for has usual ones."""
    earlier = None if init is None else init.report.blend  # a model that was cut short has only these
    settings = BlendSettings(Mix()) if earlier is None else BlendSettings.from_json(earlier)
    blend = None if init is None else init._blend
    had_times = bool(settings.new.trend or settings.new.fresh) if blend is None else blend.demand is not None
    settings = _for_times(settings, matrix, had_times)
    if init is not None and neighbors is None and init.report.trials and not init.report.blend_trials:
        log.info("The start never tried neighbors, so they stay off. One fit without init= would try them.")
    if neighbors is not None and neighbors != settings.uses_table:
        near = USUAL_NEAR * neighbors
        settings = BlendSettings(*(mix._replace(near=near, popular=0.0) for mix in settings.mixes))
    if not (has_times(matrix) or settings.uses_table):
        return _choice(None)
    source = "the start's" if earlier is not None else "usual"
    log.info("The lists use %s settings: %s.", source, _described(settings.new))
    return _choice(settings)


def make_blend(engine: Engine, factors: Factors, chosen: Choice) -> Blend | None:
    """From all interactions and the final factors. None if the lists are those of the factors alone."""
    if chosen["settings"] is None:
        return None
    matrix, settings = engine.matrix, BlendSettings.from_json(chosen["settings"])
    with stop_when(engine.must_stop):
        blend = blend_of(matrix, *_by_user(factors, matrix), settings, _tasks(engine))
    if blend.neighbors is not None:
        (n, width), size = blend.neighbors.shape, (blend.neighbors.nbytes + blend.similarities.nbytes) / MIB
        log.info(
            "Made the table of up to %d neighbors for each of %s columns: %.1fMiB.", width, f"{n:,}", size
        )
    return blend


def report_fields(chosen: Choice, made: bool = True) -> dict[str, Any]:
    """What a ``Report`` says of the choice. If a stop came before the blend was ``made``, it is only kept."""
    settings = chosen["settings"]
    return {
        "neighbors": made and settings is not None and BlendSettings.from_json(settings).uses_table,
        "blend": settings,
        "blend_trials": tuple(BlendTrial(**trial) for trial in chosen["trials"]),
    }


def _for_times(settings: BlendSettings, matrix: Matrix, had_times: bool) -> BlendSettings:
    """Without what needs times if the matrix has none, and with usual settings for those that are new."""
    new, repeats = settings
    if not has_times(matrix):
        return BlendSettings(Mix(new.near, new.source, new.rare, new.popular))
    new = new if had_times else new._replace(trend=USUAL_TIME.trend, fresh=USUAL_TIME.fresh)
    return BlendSettings(new, repeats or (new._replace(own=USUAL_OWN) if _has_repeats(matrix) else None))


def _choice(settings: BlendSettings | None, trials: list[BlendTrial] | None = None) -> Choice:
    return {"settings": settings and settings.to_json(), "trials": [asdict(trial) for trial in trials or ()]}


def _has_repeats(matrix: Matrix) -> bool:
    return matrix.times is not None and matrix.times.n_events > matrix.n_entries


def _by_user(factors: Factors, matrix: Matrix) -> tuple[Any, Any]:
    return (factors.Q, factors.P) if matrix.transposed else (factors.P, factors.Q)


def _tasks(engine: Engine) -> Tasks:
    """Tasks take the place of the engine's resident blocks and of its passes, and so keep to its plan."""
    plan = engine.plan
    assert plan is not None
    engine.drop_caches()
    threads = -(-plan.threads // max(len(plan.workers), 1))
    spare = max(plan.allowance.comfortable_bytes - plan.needed, 0)
    freed = min(max(plan.expected - plan.needed, _AMPLE_BYTES), spare) + (plan.needed - LIBRARIES) / 4
    here = memory_budget(None) - plan.client if plan.workers else spare
    task_bytes, table_bytes = max(freed / threads, _LEAST_TASK_BYTES), min(here / 3, _MOST_TABLE_BYTES)
    return Tasks(engine.client, threads, int(task_bytes), int(table_bytes), engine.shelf.copy)


def _log_choice(mix: Mix, trials: list[BlendTrial]) -> None:
    if not trials:
        return
    lists = "Lists with repeats" if trials[0].repeats else "Lists"
    figures = ", ".join(f"{trial.ndcg:.4f} from {trial.parts}" for trial in trials)
    log.info("%s have an NDCG@%d on held-out entries of %s.", lists, TOP, figures)
    verdict = "."
    if "neighbors" in trials[-1].parts:
        gain = f"{trials[-1].ndcg / trials[-2].ndcg - 1:+.1%}" if trials[-2].ndcg else "the only hits"
        verdict = (
            f" and neighbors ({gain})."
            if mix.near
            else f"; neighbors are left out, since they show no clear gain ({gain})."
        )
    log.info("%s use the factors%s%s", lists, verdict, f" Settings: {_described(mix)}." * (mix != Mix()))


def _described(mix: Mix) -> str:
    """The settings that differ from those that add nothing."""
    changed = [(name, value) for name, value in mix._asdict().items() if value != Mix._field_defaults[name]]
    return ", ".join(f"{name} {value:g}" for name, value in changed) or "the factors alone"
