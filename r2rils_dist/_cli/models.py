"""The commands that use a model: ``evaluate``, ``predict``, ``recommend`` and ``similar``."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from .._errors import InputError
from .._folders.table_file import Output
from .._model import Model, load_model
from .cluster import connect
from .inputs import listed_ids, read_options, sources
from .logs import log
from .options import CLIP, MEMORY, OVERWRITE, STORAGE_OPTIONS, Given
from .output import Printed, table_result, table_target
from .pipes import readable_twice

_TOP = 10
_FIGURES = ("ndcg", "recall", "precision", "map", "coverage")


def _model(given: Given) -> Model:
    return load_model(given["model"], **given.pick(STORAGE_OPTIONS))


def evaluate(given: Given) -> Printed:
    model, options = _model(given), given.pick(MEMORY) | read_options(given)
    has_errors = model.report.feedback == "explicit"
    with connect(given) as client:
        options["client"] = client
        if has_errors and not given.keys() & {"top", "threshold", "candidates"}:
            return asdict(model.evaluate(sources(given["test"]), **given.pick(CLIP), **options))
        if not has_errors or given.get("layout") in ("pairs", "lists"):
            return _ranking(model, sources(given["test"]), given, options)
        with readable_twice(given["test"]) as paths:
            ranking = _ranking(model, sources(paths), given, options)
            try:
                return asdict(model.evaluate(sources(paths), **given.pick(CLIP), **options)) | ranking
            except InputError as refusal:  # bare pairs can be ranked, but have no error
                log.warning("Only the ranking was measured. %s", refusal)
                return ranking


def _ranking(model: Model, test: Any, given: Given, options: dict[str, Any]) -> Printed:
    k, candidates = given.get("top", _TOP), listed_ids(given.get("candidates"))
    found = model.evaluate_ranking(test, k, given.get("threshold"), candidates=candidates, **options)
    ours, popular = ({name: getattr(side, name) for name in _FIGURES} for side in (found, found.popular))
    return {"top": k, **ours, "popular": popular, "rows": found.rows, "unknown_rows": found.unknown}


def predict(given: Given) -> Printed:
    target, options = table_target(given), given.pick(CLIP, OVERWRITE) | read_options(given)
    if given.get("std"):
        options["return_std"] = True
    written = _model(given).write_predictions(sources(given["pairs"]), target, **options)
    return table_result(target, **asdict(written))


def recommend(given: Given) -> Printed:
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


def similar(given: Given) -> Printed:
    from .._model.rank.recommend import similar

    target = table_target(given)
    output = Output(target, given.get("overwrite", False), given.get("storage_options"))
    cols, candidates = listed_ids(given.get("col")), listed_ids(given.get("candidates"))
    table = similar(_model(given)._predictor, cols, given.get("top", _TOP), candidates)
    output.write([table], table[:0])
    return table_result(target, count=len(table))
