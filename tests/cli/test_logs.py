import json
import logging
import sys
from datetime import datetime
from pathlib import Path

import pytest

from r2rils_dist._cli import models
from r2rils_dist._cli.logs import to_json

SECRET = "dummy/Secret+42"


@pytest.fixture
def evaluate_raising(r2rils, monkeypatch):
    def run(error, *words):
        def fail(given):
            raise error

        monkeypatch.setattr(models, "evaluate", fail)
        return r2rils("evaluate", "model", "test.csv", *words)

    return run


def test_every_line_of_a_json_log_is_json(r2rils, files):
    options = ("--rank", 2, "--ridge", 1, "--max-iter", 2, "--log-format", "json")
    run = r2rils("fit", files / "train.csv", *options, "--out", "model")
    lines = [json.loads(line) for line in run.err.splitlines()]
    assert [line["iteration"] for line in lines if "train_rmse" in line] == [1, 2]
    assert ["did not converge" in line["message"] for line in lines if line["level"] == "warning"] == [True]
    assert all(datetime.fromisoformat(line["time"]).tzinfo for line in lines)
    assert json.loads(r2rils("fit", "--log-format=json").err)["level"] == "error"


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (OSError(28, "No space left on device", "out.csv"), 1, "out.csv: No space left on device"),
        (MemoryError(), 1, "--memory"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_failure_that_is_no_bug_takes_one_line(evaluate_raising, error, status, message):
    run = evaluate_raising(error)
    assert (run.status, run.out, len(run.err.splitlines())) == (status, "", 1)
    assert message in run.err


@pytest.mark.parametrize("style", ["text", "json"])
def test_a_bug_shows_its_traceback_but_no_credentials(evaluate_raising, style):
    error = RuntimeError(f"rejected {SECRET} for ftp://me:hunter2@127.0.0.1/x")
    run = evaluate_raising(error, "--storage-options", f"secret={SECRET}", "--log-format", style, "--json")
    assert run.status == 1
    assert "Traceback" in run.err
    assert "rejected ***" in json.loads(run.out)["error"]
    assert not any(secret in run.err + run.out for secret in (SECRET, "hunter2"))


@pytest.mark.parametrize(
    "words",
    [["--storage-option", f"secret={SECRET}"], [f"--storage=secret={SECRET}"], ["--storage-options", SECRET]],
)
def test_a_mistyped_option_does_not_echo_its_value(r2rils, words):
    run = r2rils("info", "store", *words)
    assert run.status == 2
    assert SECRET not in run.err


def test_an_id_cannot_steer_the_terminal(r2rils, monkeypatch):
    Path("in.csv").write_text("user,item,rating\n\x1b[2J,a,1\n\x1b[2J,b,2\nx,a,3\nx,b,5\n")
    assert r2rils("fit", "in.csv", "--rank", 1, "--ridge", 1, "--out", "model").status == 0
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = r2rils("predict", "model", "in.csv").out + r2rils("evaluate", "\x1b[2J", "in.csv").err
    assert shown.count("\\x1b[2J") == 3
    assert "\x1b" not in shown


def test_json_has_no_nan():
    assert to_json({"a": [float("nan"), 1.5], "b": float("inf")}) == '{"a": [null, 1.5], "b": null}'


def test_the_callers_logging_is_put_back(r2rils):
    loggers = logging.getLogger(), logging.getLogger("r2rils_dist")
    before = [(logger.level, list(logger.handlers)) for logger in loggers]
    r2rils("info", "absent", "--verbose")
    assert [(logger.level, logger.handlers) for logger in loggers] == before
