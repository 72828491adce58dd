"""Libraries that are loaded late must obey the same settings. Each test needs a new interpreter."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def printed(program, **environ):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, env=os.environ | environ, capture_output=True, check=True).stdout.split()


@pytest.mark.parametrize("where", ["environment", "file"])
def test_dasks_settings_count_before_dask_is_loaded(tmp_path, where):
    if where == "file":
        (tmp_path / ".config/dask").mkdir(parents=True)
        (tmp_path / ".config/dask/mine.yaml").write_text("num_workers: 37")
    environ = {"HOME": str(tmp_path)} if where == "file" else {"DASK_NUM_WORKERS": "37"}
    program = "from r2rils_dist._runtime.machine import local_threads; print(local_threads())"
    assert printed(program, **environ) == [b"37"]


def test_scipys_blas_comes_under_a_limit_that_is_in_force_and_is_freed_with_it():
    program = """
from threadpoolctl import threadpool_info
from r2rils_dist._runtime.blas import one_blas_thread, scipy_linalg

def threads():
    return {library["num_threads"] for library in threadpool_info()}

before = threads()
with one_blas_thread():
    scipy_linalg()
    print(threads() <= {1})
print(threads() == before)
"""
    assert printed(program) == [b"True", b"True"]
