"""The package as users install it: from a wheel or a git URL, read-only, and far from the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import r2rils_dist as rd
from tests.faults.jobs import FLAGS, assert_same_bits, fit

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()


def pip(command, *words):
    """Offline: the dependencies and the build backend are those of this environment."""
    offline = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"
    subprocess.run([sys.executable, "-m", "pip", command, *offline, *words], check=True)


def install(requirement, target):
    pip("install", "--no-compile", "--target", target, requirement)
    return {path.relative_to(target): path.read_bytes() for path in target.glob("r2rils_dist/**/*.*")}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Only what the Dockerfile copies."""
    folder = tmp_path_factory.mktemp("source")
    for name in " ".join(re.findall(r"^COPY (.+) /source\S*$", DOCKERFILE, re.MULTILINE)).split():
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def from_wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--wheel-dir", folder, source)
    return folder / "site", install(next(folder.glob("*.whl")), folder / "site")


def test_the_image_does_not_run_as_root():
    assert int(re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[-1]) > 0


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_git_url_installs_the_same_files_as_the_wheel(source, from_wheel, tmp_path):
    repository = shutil.copytree(source, tmp_path / "repository")
    shutil.copy(ROOT / ".gitignore", repository)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "test"]):
        subprocess.run([*git, *words], check=True)
    installed = install(f"git+{repository.as_uri()}", tmp_path / "site")
    assert Path("r2rils_dist/_cli/fit.py") in installed
    assert installed == from_wheel[1]


def test_a_read_only_install_with_no_home_fits_a_file_on_two_workers(from_wheel, launch, tmp_path):
    if os.geteuid() == 0 and not shutil.which("setpriv"):
        pytest.skip("without setpriv, nothing is read-only for root")
    bound_by_permissions = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    site, files = from_wheel
    (home := site.with_name("home")).mkdir()
    rows, cols = 700, 300  # enough entries for several blocks
    lines = (f"{i},{j},{(i % 7) * (j % 5) + (i * j) % 3}\n" for i in range(rows) for j in range(cols))
    (tmp_path / "ratings.csv").write_text("user,item,rating\n" + "".join(lines))
    environ = {
        "PYTHONPATH": str(site),
        "HOME": str(home),
        "XDG_CACHE_HOME": f"{home}/.cache",
        "TMPDIR": str(tmp_path),
    }
    environ["NUMBA_CACHE_DIR"] = ""

    subprocess.run(["chmod", "-R", "a-w", site, home], check=True)
    try:
        where = launch([sys.executable, "-Bc", "import r2rils_dist; print(r2rils_dist.__file__)"], **environ)
        command = site / "bin" / "r2rils", "fit", "ratings.csv", *FLAGS, "--workers=2", "--out=model"
        job = launch([*bound_by_permissions, *command, "--json", "--log-format=json"], **environ)
        assert job.wait() == where.wait() == 0, job.log()
    finally:
        subprocess.run(["chmod", "-R", "u+w", site, home], check=True)

    assert where.log().startswith(str(site))
    assert any("of 2 workers" in json.loads(line).get("message", "") for line in job.log().splitlines())
    assert len(list(site.glob("r2rils_dist/**/*.*"))) == len(files)
    assert list(home.iterdir()) == []
    assert_same_bits(rd.load_model(tmp_path / "model"), fit(tmp_path / "ratings.csv"))
