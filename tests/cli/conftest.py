import os

import pytest

from r2rils_dist._cli import main
from tests.cli.helpers import Run, ratings


@pytest.fixture
def r2rils(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty folder and with no options in the environment."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("R2RILS_")]:
        monkeypatch.delenv(name)

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A folder with train.csv, test.csv and the model of the first."""
    folder, frame = tmp_path_factory.mktemp("files"), ratings()
    frame[300:].to_csv(folder / "train.csv", index=False)
    frame[:300].to_csv(folder / "test.csv", index=False)
    options = ["--rank", "2", "--ridge", "0.1", "--quiet", "--out", str(folder / "model")]
    assert main(["fit", str(folder / "train.csv"), *options]) == 0
    return folder
