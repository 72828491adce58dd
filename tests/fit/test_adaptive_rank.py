"""Under a learned prior the rank is an upper bound. Small matrices stand in for large ones here."""

import logging

import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._engine.engine import Engine
from r2rils_dist._engine.plan import TooLittleMemory
from r2rils_dist._solver import adaptive_rank
from tests.problems import completed, hidden_error, hide, masked, relative_error


@pytest.fixture(autouse=True)
def every_matrix_is_large(monkeypatch):
    monkeypatch.setattr(adaptive_rank, "_SLIGHT_WORK", 0)


def noisy(rank, shape=(500, 200)):
    return masked(shape, rank, 0.4, noise=1.0)


def changes(caplog):
    return [
        record.getMessage().split(": ")[1] for record in caplog.records if "ing to rank" in record.message
    ]


@pytest.mark.parametrize("shape", [(500, 200), (200, 500)], ids=["tall", "wide"])
@pytest.mark.parametrize("true_rank", [2, 10])
def test_a_high_rank_ends_at_the_true_one_and_predicts_as_well(true_rank, shape):
    whole, X = noisy(true_rank, shape)
    high, true = rd.complete(X, 15), rd.complete(X, true_rank)
    assert high.rank == high.row_factors.shape[1] == len(high.svd()[1]) == 15
    assert np.count_nonzero(high.col_factors.to_numpy().any(axis=0)) == true_rank
    assert hidden_error(high, whole, X) < 1.02 * hidden_error(true, whole, X)


def test_a_checkpoint_resumes_to_the_same_bits_across_each_change(tmp_path, caplog):
    X = noisy(10)[1]
    with caplog.at_level(logging.INFO, "r2rils_dist"):
        unbroken = rd.complete(X, 15)
    assert changes(caplog) == ["widening to rank 15.", "narrowing to rank 10."]
    for _ in range(unbroken.report.iterations):
        rd.complete(X, 15, checkpoint=tmp_path / "c", callback=lambda step: True)
    np.testing.assert_array_equal(
        completed(rd.complete(X, 15, checkpoint=tmp_path / "c")), completed(unbroken)
    )


def test_an_interrupt_while_widening_returns_the_narrow_model(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(adaptive_rank, "residual_components", interrupt)
    whole, X = noisy(10)
    with pytest.warns(rd.ConvergenceWarning, match="interrupted"):
        model = rd.complete(X, 15)
    assert np.count_nonzero(model.col_factors.to_numpy().any(axis=0)) == 7
    assert hidden_error(model, whole, X) < 0.8 * whole.std()


@pytest.mark.slow
def test_rows_on_the_workers_give_the_same_bits(client, tmp_path):
    import dask

    store = rd.ingest(noisy(10)[1], tmp_path / "s", block_entries=10_000)
    with dask.config.set({"r2rils.rows": "workers"}):
        there = rd.complete(store, 15, client=client)
    np.testing.assert_array_equal(completed(there), completed(rd.complete(store, 15, client=False)))


def test_a_fit_that_cannot_widen_goes_on_and_says_so(monkeypatch):
    plan_for = Engine.plan_for

    def narrow_only(engine, view, needs):
        if needs.rank > 7:
            raise TooLittleMemory("Give it more memory.")
        plan_for(engine, view, needs)

    monkeypatch.setattr(Engine, "plan_for", narrow_only)
    with pytest.warns(rd.ConvergenceWarning, match="stays at rank 7, although the data supports more"):
        model = rd.complete(noisy(10)[1], 63)
    assert model.report.converged
    assert np.count_nonzero(model.col_factors.to_numpy().any(axis=0)) == 7


def test_an_exact_matrix_of_a_higher_rank_than_the_start_is_recovered():
    whole, X = masked((400, 200), 9, 0.35)
    assert relative_error(completed(rd.complete(X, 9)), whole) < 1e-6


@pytest.mark.parametrize("true_rank", [2, 10])
def test_a_warm_start_keeps_each_component_in_its_place(true_rank):
    X = noisy(true_rank)[1]
    before = rd.complete(hide(X, 0.02), 15)
    A, B = (model.col_factors.to_numpy() for model in (before, rd.complete(X, 15, init=before)))
    assert np.median(np.sum(A * B, axis=1) / np.linalg.norm(A, axis=1) / np.linalg.norm(B, axis=1)) > 0.95
