import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.faults.conftest import csv, processes, store  # noqa: F401


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Start a program with this Python's commands and tmp_path/bin on its PATH; none outlives the test."""
    (tmp_path / "bin").mkdir()
    folders = tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"]
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, folders)))
    started = []

    def start(command, **environ):
        log = tmp_path / f"{len(started)}.log"
        with log.open("w") as stream:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=tmp_path,
                env=os.environ | environ,
                stdout=stream,
                stderr=stream,
                start_new_session=True,
            )
        process.log = log.read_text
        started.append(process)
        return process

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
