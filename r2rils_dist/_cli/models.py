"""The commands that use a model: ``evaluate``, ``predict``, ``recommend`` and ``similar``."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from .._folders.table_file import Output
from .._model import Model, load_model
from .cluster import connect
from .inputs import listed_ids, read_options, sources
from .options import CLIP, MEMORY, OVERWRITE, STORAGE_OPTIONS, Given
from .output import Result, table_result, table_target

_TOP = 10


def _model(given: Given) -> Model:
    return load_model(given["model"], **given.pick(STORAGE_OPTIONS))


def evaluate(given: Given) -> Result:
    model, options = _model(given), given.pick(CLIP, MEMORY) | read_options(given)
    with connect(given) as client:
        return asdict(model.evaluate(sources(given["test"]), client=client, **options))


def predict(given: Given) -> Result:
    target, options = table_target(given), given.pick(CLIP, OVERWRITE) | read_options(given)
    written = _model(given).write_predictions(sources(given["pairs"]), target, **options)
    return table_result(target, **asdict(written))


def recommend(given: Given) -> Result:
    target, model = table_target(given), _model(given)
    options: dict[str, Any] = {
        **given.pick(MEMORY, OVERWRITE, STORAGE_OPTIONS),
        "rows": listed_ids(given.get("rows")),
        "k": given.get("top", _TOP),
        "candidates": listed_ids(given.get("candidates")),
        "exclude_rated": given.get("exclude_rated", True),
    }
    with connect(given) as client:
        return table_result(target, **asdict(model.write_recommendations(target, client=client, **options)))


def similar(given: Given) -> Result:
    from .._model.recommend import similar

    target = table_target(given)
    output = Output(target, given.get("overwrite", False), given.get("storage_options"))
    cols, candidates = listed_ids(given.get("col")), listed_ids(given.get("candidates"))
    table = similar(_model(given)._predictor, cols, given.get("top", _TOP), candidates)
    output.write([table], table[:0])
    return table_result(target, count=len(table))
