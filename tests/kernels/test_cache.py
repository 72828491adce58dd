"""The disk cache of compiled kernels. A fresh import of a small package stands for a new process."""

import errno
import importlib
import os
import sys

import pytest

HEAD = "from r2rils_dist._kernels.jit import kernel\n"
FILES = {
    "sizes": "STEP = 1\n",
    "inner": HEAD + "from . import sizes\n@kernel\ndef step(x):\n    return x + sizes.STEP\n",
    "native": (
        "from numba.extending import intrinsic\n"
        "@intrinsic\ndef twice(typing, x):\n"
        "    return x(x), lambda context, builder, signature, args: builder.add(args[0], args[0])\n"
    ),
    "outer": HEAD + "from typing import NamedTuple\nfrom .inner import step\nfrom .native import twice\n"
    "class Pair(NamedTuple):\n    a: int\n    b: int\n"
    "@kernel\ndef both(x):\n    return twice(step(x))\n"
    "@kernel\ndef alone(x):\n    return x + x\n"
    "@kernel\ndef first(pair):\n    return pair.a\n",
}


class Package:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in {"__init__": "", **FILES}.items():
            (folder / f"{name}.py").write_text(text)

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == self.folder.name]:
            del sys.modules[name]

    def load(self):
        self.forget()
        importlib.import_module("r2rils_dist._kernels.fingerprint")._source.cache_clear()
        return importlib.import_module(f"{self.folder.name}.outer")

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(FILES[name].replace(old, new))

    def cached(self):
        return sorted(self.folder.glob("__pycache__/*.nb?"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", "")
    made = Package(tmp_path / f"kernels_{tmp_path.name}")
    yield made
    made.forget()


def compilations(kernel):
    return sum(kernel.stats.cache_misses.values())


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [("sizes", "1", "2", 14), ("inner", "x +", "x -", 8), ("native", ".add", ".mul", 36)],
)
def test_an_edit_in_another_file_recompiles_the_kernels_that_it_affects(package, name, old, new, expected):
    before = package.load()
    assert (before.both(5), before.alone(5)) == (12, 10)
    files = len(package.cached())
    package.edit(name, old, new)
    after = package.load()
    assert (after.both(5), after.alone(5)) == (expected, 10)
    assert (compilations(after.both), compilations(after.alone)) == (1, 0)
    assert len(package.cached()) == files


def test_reordering_the_fields_of_an_argument_recompiles(package):
    before = package.load()
    assert before.first(before.Pair(a=1, b=2)) == 1
    package.edit("outer", "a: int\n    b: int", "b: int\n    a: int")
    after = package.load()
    assert after.first(after.Pair(a=1, b=2)) == 1


def test_two_processes_that_save_different_signatures_at_once_keep_both(package, monkeypatch):
    one, other, replace = package.load(), package.load(), os.replace

    def overtaken(source, target):
        monkeypatch.setattr(os, "replace", replace)
        other.alone(0.25)
        replace(source, target)

    monkeypatch.setattr(os, "replace", overtaken)
    one.alone(3)
    later = package.load()
    assert (later.alone(3), later.alone(0.25), compilations(later.alone)) == (6, 0.5, 0)


@pytest.mark.parametrize("spoil", [lambda b: b"", lambda b: b[:200], lambda b: b[:600] + bytes(99) + b[699:]])
def test_a_damaged_cache_costs_one_compilation(package, spoil):
    package.load().alone(1)
    for file in package.cached():
        file.write_bytes(spoil(file.read_bytes()))
    for expected in (1, 0):
        module = package.load()
        assert (module.alone(4), compilations(module.alone)) == (8, expected)


def test_a_full_disk_costs_a_compilation(package, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert package.load().alone(4) == 8
    assert not list(package.folder.glob("__pycache__/*"))
