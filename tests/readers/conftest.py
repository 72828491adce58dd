import warnings

import pytest

from r2rils_dist import DataWarning
from r2rils_dist._readers.text import lines


@pytest.fixture(autouse=True)
def _no_stray_warnings():
    """An ordinary file must be read without a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def small_chunks(monkeypatch):
    """Files of a few kilobytes are cut into spans and chunks as large ones are."""
    monkeypatch.setattr(lines, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(lines, "SPAN_BYTES", 4000)
    monkeypatch.setattr(lines, "_WINDOW_BYTES", 400)
