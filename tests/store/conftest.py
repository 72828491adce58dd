import pytest


@pytest.fixture
def short_runs(monkeypatch):
    """Small inputs then take the path of large ones: many parts and runs, all spilled, compiled loops."""
    monkeypatch.setattr("r2rils_dist._store.twins.COMPILED_FROM", 0)
    monkeypatch.setattr("r2rils_dist._store.ingestion.runs.RUN_ENTRIES", 200)
    monkeypatch.setattr("r2rils_dist._store.ingestion.pipeline.ALWAYS_HELD", 0)
    monkeypatch.setattr("r2rils_dist._store.resources.LIBRARIES", 2**60)
