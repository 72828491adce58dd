"""A program that was written against a release keeps working: all that it could name is still there."""

import json
from pathlib import Path

import pytest

from tests.interface import surface

PINS = sorted((Path(__file__).parent / "interface").glob("*.json"))
# "auto" is "error" for explicit values, which are all that 0.1.0 reads.
SAME_DEFAULTS = {("duplicates", "'error'", "'auto'")}


@pytest.fixture(params=PINS, ids=lambda pin: pin.stem)
def release(request):
    return json.loads(request.param.read_text())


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


def test_every_released_call_means_what_it_meant(release):
    current = surface.signatures()
    found = {name: breaks(released, current[name]) for name, released in release["signatures"].items()}
    assert {name: broken for name, broken in found.items() if broken} == {}


def missing(pinned, current):
    lost = {name: set(members) - set(current.get(name, ())) for name, members in pinned.items()}
    return {name: members for name, members in lost.items() if members}


@pytest.mark.parametrize("part", ["bases", "attributes", "commands"])
def test_every_released_name_is_there(release, part):
    assert missing(release[part], getattr(surface, part)()) == {}
