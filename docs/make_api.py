"""Write docs/api.md from the docstrings: ``python docs/make_api.py``."""

import dataclasses
import enum
import inspect
import re
import textwrap
from pathlib import Path

import r2rils_dist as rd
from r2rils_dist import _report
from r2rils_dist._model.predict import Written
from r2rils_dist._model.predict.evaluate import Evaluation
from r2rils_dist._model.rank.ranking import Ranking

PAGE = Path(__file__).with_name("api.md")
WIDTH = 110
OPENING = """\
# API reference

Every public name of `r2rils_dist`, and the results that its calls return. Later releases keep these, and
their attributes without an underscore. For a guided start, read
[python.md](python.md). `python docs/make_api.py` writes this page from the docstrings, so change those."""
RESULTS = [
    _report.Report,
    _report.Iteration,
    _report.Trial,
    _report.BlendTrial,
    _report.StopReason,
    Evaluation,
    Ranking,
    Written,
]


def page():
    public = [getattr(rd, name) for name in rd.__all__]
    classes = [thing for thing in public if inspect.isclass(thing) and thing not in RESULTS]
    errors = [thing for thing in classes if issubclass(thing, Exception)]
    estimators = [thing for thing in classes if hasattr(thing, "get_params")]
    sections = {
        "Functions": [thing for thing in public if inspect.isfunction(thing)],
        "Models and stores": [thing for thing in classes if thing not in errors + estimators],
        "Results": RESULTS,
        "Estimators for scikit-learn": estimators,
        "Errors and warnings": errors,
    }
    blocks = [OPENING]
    for title, things in sections.items():
        blocks += [f"## {title}", *(block for thing in things for block in _entry(thing))]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _entry(thing):
    yield f"### {thing.__name__}"
    if inspect.isfunction(thing) or hasattr(thing, "get_params"):
        yield _call(thing.__name__, thing)
    yield markdown(inspect.getdoc(thing))
    if inspect.isfunction(thing):
        return
    if issubclass(thing, Exception):
        yield f"Its base class is `{thing.__base__.__name__}`."
    elif issubclass(thing, enum.Enum):
        yield _listed("Values", [member.value for member in thing])
    else:
        yield from _members(thing)


def _members(cls):
    """Only those that this package defines: the rest are scikit-learn's."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("r2rils_dist")]
    members = {name: member for base in ours for name, member in vars(base).items() if name[0] != "_"}
    properties = {name: member for name, member in members.items() if isinstance(member, property)}
    is_record = dataclasses.is_dataclass(cls) and not hasattr(cls, "get_params")
    fields = [field.name for field in dataclasses.fields(cls)] if is_record else []
    bare = fields + [name for name, member in properties.items() if not member.__doc__]
    explained = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\S.*)\n    ", inspect.getdoc(cls) or "")))
    yield _listed(
        "Further attributes" if explained else "Attributes", [n for n in bare if n not in explained]
    )
    yield "\n".join(_item(name, member.__doc__) for name, member in properties.items() if member.__doc__)
    for name, member in members.items():
        if inspect.isfunction(member) and member.__module__.startswith("r2rils_dist"):
            yield f"#### {cls.__name__}.{name}"
            yield _call(name, member)
            yield markdown(inspect.cleandoc(member.__doc__ or ""))


def _call(name, function):
    """The signature without ``self`` and the annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = name + str(inspect.Signature(bare)).replace("'", '"')
    return f"```python\n{textwrap.fill(text, WIDTH, subsequent_indent='    ')}\n```"


def _listed(title, names):
    return textwrap.fill(f"{title}: {', '.join(f'`{name}`' for name in names)}.", WIDTH) if names else ""


def _item(names, text):
    quoted = ", ".join(f"`{name.split(' : ')[0]}`" for name in names.split(", "))
    words = " ".join(f"- {quoted}: {text}".replace("``", "`").split())
    return textwrap.fill(words, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def markdown(docstring):
    """NumPy's sections, such as Parameters, become lists."""
    prose, *rest = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", docstring or "")
    blocks = [prose.strip().replace("``", "`")]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        items = re.findall(r"(?m)^(\S.*)\n((?:(?:    .*)?(?:\n|$))*)", body + "\n")
        blocks += [f"**{title}**", "\n".join(_item(*item) for item in items)]
    return "\n\n".join(blocks)


if __name__ == "__main__":
    PAGE.write_text(page())
