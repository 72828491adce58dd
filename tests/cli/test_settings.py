import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import r2rils_dist as rd
from r2rils_dist._cli.commands import COMMANDS
from r2rils_dist._cli.parser import parse
from r2rils_dist._cli.settings import resolve
from r2rils_dist._readers import ReadOptions

FIT = ["fit", "in.csv", "--out", "model"]


@pytest.fixture
def given(tmp_path):
    def read(words, toml="", **environ):
        (tmp_path / "r2rils.toml").write_text(toml)
        return resolve(*parse(words), {"R2RILS_CONFIG": str(tmp_path / "r2rils.toml"), **environ})

    return read


def test_each_layer_overrides_the_one_before(given):
    toml = "rank = 1\nseed = 1\nmax-iter = 1\nrestarts = 1\ntop = 5\n[fit]\nrank = 2\nseed = 2\nmax_iter = 2"
    options = given([*FIT, "--rank", "4"], toml + "\n[synth]\nseed = 9", R2RILS_RANK="3", R2RILS_SEED="3")
    assert [options[name] for name in ("restarts", "max_iter", "seed", "rank")] == [1, 2, 3, 4]
    assert "top" not in options


def test_a_switch_can_be_turned_off_again(given):
    assert given(FIT, "rank = 1\noverwrite = true")["overwrite"] is True
    assert given(FIT, "rank = 1\noverwrite = true", R2RILS_OVERWRITE="0")["overwrite"] is False
    assert given([*FIT, "--no-overwrite"], "rank = 1", R2RILS_OVERWRITE="yes")["overwrite"] is False


def test_lists_come_from_every_layer(given):
    synth = ["synth", "--out", "s", "--kind", "exact", "--entries", "1e3"]
    assert (
        given(synth, "shape = [30, 20]")["shape"] == given(synth, R2RILS_SHAPE="30 20")["shape"] == [30, 20]
    )
    assert given(FIT, "rank = 1\ncolumns = ['u', 'i', 3]")["columns"] == "u,i,3"
    options = given(["ingest", "--missing", "99", "--missing", "-1", "a.csv", "b.csv", "--out", "s"])
    assert (options["missing"], options["source"]) == (["99", "-1"], ["a.csv", "b.csv"])


def test_storage_options_are_merged_across_layers(given):
    options = given(
        [*FIT, "--storage-options", "anon=false"],
        "rank = 1\n[storage_options]\nanon = true\nconfig_kwargs = {retries = 1}",
        R2RILS_STORAGE_OPTIONS='{"key": "k"}',
    )
    assert options["storage_options"] == {"anon": False, "config_kwargs": {"retries": 1}, "key": "k"}


def test_a_flag_moves_the_work_away_from_where_the_file_puts_it(given):
    options = given([*FIT, "--workers", "2"], "rank = 1\nscheduler = 'tcp://127.0.0.1:1'")
    assert options["workers"] == 2
    assert "scheduler" not in options


@pytest.mark.parametrize(
    ("words", "toml", "environ", "message"),
    [
        ([], "", {}, "fit needs --rank"),
        (["--rank", "0"], "", {}, "--rank must be auto, or a whole number of at least 1, not '0'"),
        (["--max-it", "3"], "", {}, "no option --max-it. Did you mean --max-iter?"),
        (
            ["--workers", "2", "--scheduler-file", "f"],
            "",
            {},
            "--workers and --scheduler-file each say where",
        ),
        ([], "", {"R2RILS_RIDGE": "-1"}, "R2RILS_RIDGE must be auto, or a number"),
        ([], "rnak = 3", {}, "is not an option. Did you mean rank?"),
        ([], "[ingest]\nrank = 3", {}, "rank in [ingest] of"),
        ([], "rank = [3]", {}, "must be a single value"),
        ([], "rank = ", {}, "is not valid TOML"),
        (["--config", "absent.toml"], "", {}, "Cannot read the options in absent.toml"),
    ],
)
def test_a_bad_option_is_refused_with_its_origin(given, words, toml, environ, message):
    with pytest.raises(rd.InputError, match=re.escape(message)):
        given([*FIT, *words], toml, **environ)


def test_fit_has_every_option_of_complete_and_of_reading():
    names = {*inspect.signature(rd.complete).parameters, *(field.name for field in fields(ReadOptions))}
    assert names - COMMANDS["fit"].options.keys() == {
        "data",
        "client",
        "callback",
        "read_options",
        *("implicit", "advise", "storing"),  # which the package sets itself
    }


def test_the_manual_names_every_command_and_option():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    flags = {option.flag for command in COMMANDS.values() for option in command.options.values()}
    assert flags - set(re.findall(r"--[a-z-]+", manual.replace("--no-", "--"))) == set()
    assert [name for name in COMMANDS if f"r2rils {name} " not in manual] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(r2rils, command):
    run = r2rils(command, "--help")
    assert run.status == 0
    assert run.out.startswith(f"usage: r2rils {command}")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "r2rils_dist", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "r2rils_dist._cli" in loaded
    assert not loaded & {"dask", "numba", "numpy", "pyarrow", "zarr"}
