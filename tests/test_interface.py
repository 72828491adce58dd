"""A program that was written against a release keeps working: all that it could name is still there."""

import json
from pathlib import Path

import pytest

from r2rils_dist._model.ranking import Ranking
from tests.interface import surface

RELEASED = json.loads((Path(__file__).parent / "interface" / "0.1.0.json").read_text())
# "auto" is "error" for explicit values, which are all that 0.1.0 reads.
SAME_DEFAULTS = {("duplicates", "'error'", "'auto'")}
ADDED = {
    "parameters": {
        "complete": ["prior", "standardize", "feedback", "zero_weight", "row_features", "col_features"],
        "Model.predict": ["return_std"],
        "Model.write_predictions": ["return_std"],
        "Model.fold_in": ["side", "row_features", "col_features"],
        "R2RILS.fit": ["sample_weight"],
    },
    "attributes": {
        "Report": ["prior", "feedback", "zero_weight", "noise", "effective_rank"],
        "Ranking": ["ndcg", "recall", "precision", "map", "coverage", "rows", "unknown", "popular"],
    },
    "commands": {
        "fit": [
            *("--prior learned", "--prior ridge", "--standardize", "--no-standardize", "--feedback implicit"),
            *("--zero-weight", "--weights", "--row-features", "--col-features"),
            *("--row-feature-columns", "--col-feature-columns"),
        ],
        "ingest": ["--weights", "--duplicates sum", "--layout pairs", "--layout lists"],
        "evaluate": ["--top", "--threshold"],
        "predict": ["--std"],
        "synth": ["--kind interactions", "--decay"],
    },
}


def breaks(released, current):
    """The names of the parameters for which an old call would fail, or would mean something else."""
    by_name = {name: (kind, default) for name, kind, default in current}
    broken = []
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            kept = kind in (parameter[1] for parameter in current)
        else:
            placed = kind == "KEYWORD_ONLY" or [p[:2] for p in current[place : place + 1]] == [[name, kind]]
            new = by_name.get(name, (None, None))[1]
            kept = (
                name in by_name
                and placed
                and (default in (None, new) or (name, default, new) in SAME_DEFAULTS)
            )
        broken += [] if kept else [name]
    old = {parameter[0] for parameter in released}
    added = [(name, *rest) for name, *rest in current if name not in old and not rest[0].startswith("VAR_")]
    return broken + [name for name, kind, default in added if kind != "KEYWORD_ONLY" or default is None]


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (lambda a=0, b=1, *, c=2, d=3: 0, []),
        (lambda b=1, a=0, *, c=2: 0, ["a", "b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, b=1, d=3, *, c=2, e: 0, ["d", "e"]),
    ],
)
def test_what_counts_as_a_break(current, broken):
    assert breaks(surface.parameters(lambda a, b=1, *, c=2: 0), surface.parameters(current)) == broken


def test_every_released_call_means_what_it_meant():
    current = surface.signatures()
    found = {name: breaks(released, current[name]) for name, released in RELEASED["signatures"].items()}
    assert {name: broken for name, broken in found.items() if broken} == {}


def missing(pinned, current):
    lost = {name: set(members) - set(current.get(name, ())) for name, members in pinned.items()}
    return {name: members for name, members in lost.items() if members}


def test_the_names_added_since_are_there():
    assert missing(ADDED["attributes"], surface.attributes() | {"Ranking": Ranking.__annotations__}) == {}
    assert missing(ADDED["commands"], surface.commands()) == {}
    parameters = {name: [parameter[0] for parameter in found] for name, found in surface.signatures().items()}
    assert missing(ADDED["parameters"], parameters) == {}
    assert parameters["Model.evaluate_ranking"][:4] == ["self", "test", "k", "threshold"]


@pytest.mark.parametrize("part", ["bases", "attributes", "commands"])
def test_every_released_name_is_there(part):
    assert missing(RELEASED[part], getattr(surface, part)()) == {}
