"""Fits on the paths of a matrix with very many columns, which lowered thresholds bring within reach."""

import dask
import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._engine import column_sums, thin
from r2rils_dist._engine.resident import rounds
from r2rils_dist._kernels.entries import Entries
from r2rils_dist._solver.penalised import best_columns, tall
from r2rils_dist._store import synth

IMPLICIT = {"feedback": "implicit", "ridge": 0.01, "zero_weight": 10}


@pytest.fixture
def wide(tmp_path, monkeypatch):
    monkeypatch.setattr(column_sums, "LEAST_BYTES", 0)
    monkeypatch.setattr(tall, "_LEAST_PART", 256)
    monkeypatch.setattr(best_columns, "_MOST_GRAM_LANES", 0)
    entries = synth.ratings((400, 900), 6000, 3)[0]
    return entries, rd.ingest(entries, tmp_path / "store", block_entries=400, client=False)


def fit(store, threads=1, client=False, **options):
    with dask.config.set(num_workers=threads):
        return rd.complete(store, 5, max_iter=4, tol=0, client=client, progress=False, **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{"ridge": 1}, IMPLICIT], ids=["ratings", "implicit"])
def test_the_last_solve_drops_converged_columns_and_still_solves_each(wide, monkeypatch, options):
    (entries, store), seen, in_columns = wide, [], Entries.in_columns
    monkeypatch.setattr(Entries, "in_columns", lambda e, at: seen.append(at.max()) or in_columns(e, at))
    model = fit(store, **options)
    assert min(seen) < 200  # of the 400

    rows, cols, values = entries
    new = model.fold_in((rows + 1000, cols, values))
    got, want = model.row_factors.loc[np.unique(rows)], new.row_factors.loc[np.unique(rows) + 1000]
    np.testing.assert_allclose(got, want, atol=3e-4 * np.abs(want.to_numpy()).max())


@pytest.mark.filterwarnings("ignore")
def test_the_bits_are_the_same_on_any_number_of_threads(wide):
    one, three = (fit(wide[1], threads, **IMPLICIT).row_factors for threads in (1, 3))
    assert one.equals(three)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_and_on_workers_that_are_sent_only_their_own_columns(wide, client, monkeypatch):
    for module in thin, rounds:
        monkeypatch.setattr(module, "FEWEST_LINES", 1)
        monkeypatch.setattr(module, "MOST_SHARE", 1)
    assert fit(wide[1], client=client, **IMPLICIT).row_factors.equals(fit(wide[1], **IMPLICIT).row_factors)
