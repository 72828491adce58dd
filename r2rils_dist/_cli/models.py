"""The commands that use a model: ``evaluate``, ``predict``, ``outliers``, ``recommend`` and ``similar``."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from .._errors import InputError
from .._folders.table_file import Output
from .._model import Model, load_model
from .._model.rank.filters import PairFile
from .cluster import connect
from .inputs import listed_ids, read_options, sources
from .logs import log
from .options import CLIP, MEMORY, OVERWRITE, STORAGE_OPTIONS, Given
from .output import Printed, table_result, table_target
from .pipes import readable_twice

_TOP = 10
_FIGURES = ("ndcg", "recall", "precision", "map", "coverage")
_BASELINES = ("popular", "popular_now", "history")
_ASK_FOR_LISTS = {"top", "threshold", "candidates", "candidate_pairs", "exclude", "exclude_pairs"}


def _model(given: Given) -> Model:
    return load_model(given["model"], **given.pick(STORAGE_OPTIONS))


def evaluate(given: Given) -> Printed:
    model, options = _model(given), given.pick(MEMORY) | read_options(given)
    has_errors = model.report.feedback == "explicit"
    with connect(given) as client:
        options["client"] = client
        if has_errors and not given.keys() & _ASK_FOR_LISTS:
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
    found = model.evaluate_ranking(test, threshold=given.get("threshold"), **_list_options(given), **options)
    beside = {name: _figures(each) for name in _BASELINES if (each := getattr(found, name)) is not None}
    return {"top": found.k, **_figures(found), **beside, "rows": found.rows, "unknown_rows": found.unknown}


def _figures(ranking: Any) -> dict[str, float]:
    return {name: getattr(ranking, name) for name in _FIGURES}


def _list_options(given: Given) -> dict[str, Any]:
    """What ``recommend`` and ``evaluate`` both ask of the lists."""
    options = {"k": given.get("top", _TOP), "exclude_rated": given.get("exclude_rated", True)}
    for name, pairs in ("candidates", "candidate_pairs"), ("exclude", "exclude_pairs"):
        if name in given and pairs in given:
            raise InputError(f"Give either --{name} or --{pairs.replace('_', '-')}, not both.")
        options[name] = PairFile(given[pairs]) if pairs in given else listed_ids(given.get(name))
    # R2RILS_NEIGHBORS may be set for the fit, so "on" only leaves the lists as the fit chose.
    return options | {"neighbors": False if given.get("neighbors") is False else None}


def predict(given: Given) -> Printed:
    target, options = table_target(given), given.pick(CLIP, OVERWRITE) | read_options(given)
    if given.get("std"):
        options["return_std"] = True
    written = _model(given).write_predictions(sources(given["pairs"]), target, **options)
    return table_result(target, **asdict(written))


def outliers(given: Given) -> Printed:
    import pyarrow as pa

    target = table_target(given)
    output = Output(target, given.get("overwrite", False), given.get("storage_options"))
    options = {
        name: given[key] for name, key in (("threshold", "deviations"), ("limit", "limit")) if key in given
    }
    found = _model(given).outliers(sources(given["input"]), **options, **read_options(given))
    table = pa.Table.from_pandas(found, preserve_index=False).replace_schema_metadata()
    output.write([table], table.slice(0, 0))
    return table_result(target, count=len(found))


def recommend(given: Given) -> Printed:
    target, model = table_target(given), _model(given)
    options: dict[str, Any] = {
        **given.pick(MEMORY, OVERWRITE, STORAGE_OPTIONS),
        "rows": listed_ids(given.get("rows")),
        **_list_options(given),
    }
    with connect(given) as client:
        return table_result(target, **asdict(model.write_recommendations(target, client=client, **options)))


def similar(given: Given) -> Printed:
    target = table_target(given)
    output = Output(target, given.get("overwrite", False), given.get("storage_options"))
    ids, candidates = listed_ids(given.get("col")), listed_ids(given.get("candidates"))
    side, neighbors = given.get("side", "cols"), given.get("measure") == "neighbors"
    tables = _model(given)._similar(ids, given.get("top", _TOP), side, candidates, neighbors)
    output.write(tables, tables.empty)
    return table_result(target, count=tables.count)
