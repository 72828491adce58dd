"""What a program can see of the package, in a form that can be pinned.

``python tests/interface/surface.py > tests/interface/VERSION.json`` pins a release.
"""

import inspect
import io
import json
import re
import tempfile
import warnings
from contextlib import redirect_stdout, suppress
from functools import cache
from pathlib import Path

import numpy as np

import r2rils_dist as rd
from r2rils_dist._cli import main


def signatures():
    """Of each public function, constructor and method, as a list of [name, kind, default]."""
    found = {}
    for name in rd.__all__:
        thing = getattr(rd, name)
        if inspect.isfunction(thing) or hasattr(thing, "get_params"):
            found[name] = parameters(thing)
        for member, method in inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ():
            if not member.startswith("_") and method.__module__.startswith("r2rils_dist"):
                found[f"{name}.{member}"] = parameters(method)
    return found


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def bases():
    """The public and the built-in classes as which each class may be caught or checked."""
    classes = {name: thing for name in rd.__all__ if inspect.isclass(thing := getattr(rd, name))}
    return {
        name: [b.__name__ for b in thing.__mro__[1:-1] if b.__module__ == "builtins" or b in classes.values()]
        for name, thing in classes.items()
    }


@cache
def attributes():
    """Of the package, and of what its calls return."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 30)) + 0.3 * rng.normal(size=(60, 30))
    X[rng.random(X.shape) < 0.3] = np.nan
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        store = rd.ingest(X, Path(folder, "store"), client=False)
        model = rd.complete(store, 2, client=False, progress=False)
        results = {
            "Store": store,
            "Model": model,
            "Report": model.report,
            "StopReason": type(model.report.stop_reason),
            "Iteration": model.report.history[0],
            "Trial": model.report.trials[0],
            "Evaluation": model.evaluate(store, client=False),
            "Ranking": model.evaluate_ranking((np.arange(60), np.isnan(X).argmax(axis=1), np.ones(60))),
            "Written": model.write_predictions(store, Path(folder, "predictions.csv")),
        }
        found = {name: _public(result) for name, result in results.items()}
        found["Store.describe()"] = sorted(store.describe(2))
    found["StopReason"] = sorted(reason.value for reason in results["StopReason"])
    return found | {"r2rils_dist": sorted(rd.__all__)}


def _public(result):
    return [name for name in dir(result) if not name.startswith("_")]


def commands():
    """Each command's flags as its help shows them; a flag with choices comes once for each."""
    found = {}
    for command in re.findall(r"(?m)^    ([a-z]+)\s", _help()):
        text = _help(command)
        switches = re.findall(r"(?m)^  --[a-z-]+, (--no-[a-z-]+)", text)
        flags = re.findall(r"(?m)^  (--[a-z-]+)(?: ([^\s|]+(?:\|[^\s|]+)+))?", text)
        choices = [f"{flag} {word}" for flag, words in flags for word in words.split("|") if word.islower()]
        found[command] = sorted([flag for flag, _ in flags] + switches + choices)
    return found


def _help(*command):
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


if __name__ == "__main__":
    parts = (
        f' "{part.__name__}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in part().items())
        + "\n }"
        for part in (signatures, bases, attributes, commands)
    )
    print("{\n" + ",\n".join(parts) + "\n}")
