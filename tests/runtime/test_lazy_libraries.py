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


def test_a_file_of_comments_does_not_load_dask(tmp_path):
    (tmp_path / ".config/dask").mkdir(parents=True)
    (tmp_path / ".config/dask/jobqueue.yaml").write_text("# jobqueue:\n\n  # cores: 3\n")
    program = (
        "import os, sys; from r2rils_dist._runtime.machine import local_threads\n"
        "os.environ = {name: value for name, value in os.environ.items() if not name.startswith('DASK_')}\n"
        "local_threads(); print('dask' in sys.modules)"
    )
    assert printed(program, HOME=str(tmp_path)) == [b"False"]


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
