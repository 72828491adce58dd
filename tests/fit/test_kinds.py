"""What holds for every kind of fit with a penalty, whichever side is the longer."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest

import r2rils_dist as rd
from r2rils_dist._engine import engine
from tests.problems import (
    chosen_ratings,
    completed,
    described_ratings,
    hide,
    interactions,
    mixed_units,
    ratings,
    relative_error,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no entries", "error::RuntimeWarning")]

KINDS = ["ridge", "learned", "pattern", "features", "standardised", "weighted", "implicit"]
TALL, WIDE = (160, 60), (60, 160)


def each_kind(first=TALL, kinds=KINDS):
    """In one shape, tall and wide by turns."""
    shapes = cycle([first, first[::-1]])
    return pytest.mark.parametrize(("kind", "shape"), list(zip(kinds, shapes, strict=False)), ids=str)


def job(kind, shape):
    """Entries, and the options that go with them."""
    if kind == "features":
        return described_ratings(shape)[1:]
    if kind == "implicit":
        return interactions(shape, counts=True), {"feedback": "implicit"}
    X = {"pattern": chosen_ratings, "standardised": mixed_units}.get(kind, ratings)(shape=shape)[1]
    weights = np.random.default_rng(0).lognormal(size=shape)
    return X, {"ridge": {"ridge": 0.7}, "weighted": {"weights": weights}}.get(kind, {})


def stored(kind, shape, folder):
    X, options = job(kind, shape)
    store = rd.ingest(
        X,
        folder / "store",
        block_entries=np.count_nonzero(~np.isnan(X)) // 4,
        weights=options.pop("weights", None),
    )
    assert store.n_blocks >= 3
    return store, options


def assert_same_bits(one, other):
    np.testing.assert_array_equal(completed(one), completed(other))
    assert one.report.trials == other.report.trials


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@each_kind(WIDE)
def test_threads_and_streaming_change_no_bit(kind, shape, tmp_path, monkeypatch):
    store, options = stored(kind, shape, tmp_path)
    options |= {"max_iter": 2, "zero_weight": 5} if kind == "implicit" else {"max_iter": 3}
    resident = rd.complete(store, 3, **options)
    plan = engine.plan_for_process
    monkeypatch.setattr(
        engine,
        "plan_for_process",
        lambda *a: replace(p := plan(*a), threads=3, allowance=p.allowance._replace(threads=3, entries=0.7)),
    )
    assert_same_bits(rd.complete(store, 3, **options), resident)


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize(("kind", "shape"), [("features", TALL), ("standardised", WIDE), ("implicit", WIDE)])
def test_workers_change_no_bit(kind, shape, tmp_path, client):
    store, options = stored(kind, shape, tmp_path)
    options |= {"max_iter": 2} | ({"zero_weight": 5} if kind == "implicit" else {})
    assert_same_bits(*(rd.complete(store, 3, client=where, **options) for where in (client, False)))


@pytest.mark.parametrize("shape", [TALL, WIDE], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_folding_in_the_training_rows_gives_them_back(kind, shape):
    X, options = job(kind, shape)
    model = rd.complete(X, 3, clip=False, **options)
    folded = model.fold_in(X, **({"weights": options["weights"]} if kind == "weighted" else {}))
    assert relative_error(folded.row_factors.to_numpy(), model.row_factors.to_numpy()) < 1e-3
    assert (
        np.abs((completed(folded) - completed(model)) / completed(model).std(axis=0).clip(1e-9)).max() < 0.01
    )


@each_kind(TALL)
def test_an_earlier_model_starts_a_fit_of_its_kind_with_no_search(kind, shape):
    X, options = job(kind, shape)
    cold = rd.complete(X, 3, **options)
    options.pop("ridge", None)
    warm = rd.complete(X, "auto", init=cold, **options)
    kinds = [(r.rank, r.prior, r.zero_weight, r.noise is None) for r in (warm.report, cold.report)]
    assert kinds[0] == kinds[1]
    assert not warm.report.trials
    assert warm.report.passes < cold.report.passes
    spreads = completed(cold).std(axis=0) if kind == "standardised" else completed(cold).std()
    assert np.sqrt(np.mean(((completed(warm) - completed(cold)) / spreads) ** 2)) < 0.1


@pytest.mark.parametrize(("kind", "prior"), [("ridge", "ridge"), ("learned", "learned")])
def test_at_another_rank_only_the_kind_of_prior_is_kept(kind, prior):
    X, options = job(kind, TALL)
    report = rd.complete(X, 5, init=rd.complete(X, 2, **options)).report
    assert {report.prior, *(trial.prior for trial in report.trials)} == {prior}
    assert report.trials
    assert report.effective_rank == 3


@pytest.mark.parametrize("kind", KINDS)
def test_restarts_keep_the_best_start(kind):
    X, options = job(kind, TALL)
    once, again = (rd.complete(X, 3, restarts=n, **options) for n in (0, 2))
    assert again.report.iterations > once.report.iterations
    spreads = completed(once).std(axis=0) if kind == "standardised" else completed(once).std()
    assert np.sqrt(np.mean(((completed(again) - completed(once)) / spreads) ** 2)) < 0.15


@each_kind(WIDE, KINDS[:-1])
def test_validation_returns_the_iterate_that_is_best_on_it(kind, shape):
    X, options = job(kind, shape)
    train = hide(X, 0.15, seed=7)
    held = np.where(np.isnan(train), X, np.nan)
    model = rd.complete(train, 3, validation=held, **options)
    errors = [step.validation_rmse for step in model.report.history if step.stage == "fit"]
    assert model.evaluate(held).rmse == pytest.approx(min(errors), rel=1e-4)
    assert model.report.effective_rank is not None


@each_kind(WIDE)
def test_a_fit_that_is_ended_at_once_gives_a_whole_model(kind, shape, tmp_path):
    X, options = job(kind, shape)
    called = rd.complete(X, 3, callback=lambda step: True, **options)
    with pytest.warns(rd.ConvergenceWarning, match="time limit"):
        timed = rd.complete(X, 3, time_limit=0, **options)
    assert (called.report.stop_reason, called.report.iterations) == ("callback", 1)
    assert_same_bits(timed, called)
    assert np.isfinite(completed(timed)).all()
    if kind != "implicit":
        assert timed.evaluate(X).rmse < np.nanstd(X - np.nanmean(X, axis=0) if kind == "standardised" else X)
    timed.save(tmp_path / "model")
    assert rd.complete(X, 3, init=rd.load_model(tmp_path / "model"), **options).report.converged


@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_of_the_values_plays_no_part(kind):
    X, options = job(kind, TALL)
    plain = completed(rd.complete(X, 3, **options))
    spreads = plain.std(axis=0) if kind == "standardised" else 1
    for unit, shift in [(1e-30, 0), (1e30, 0), (1, 1e7)][: 2 if kind == "implicit" else 3]:
        moved = completed(rd.complete(X * unit + shift, 3, **options))
        moved = moved if kind == "implicit" else (moved - shift) / unit
        np.testing.assert_allclose(moved / spreads, plain / spreads, atol=2e-3)


@each_kind(TALL, KINDS[:-1])
def test_an_empty_line_is_predicted_as_an_unknown_one(kind, shape):
    X, options = job(kind, shape)
    X[3], X[:, 5] = np.nan, np.nan
    model = rd.complete(X, 3, **options)
    assert np.isfinite(completed(model)).all()
    if kind != "features":
        rows, cols = [3, 3, 8], [9, 5, 5]
        np.testing.assert_allclose(
            model.predict(rows, cols), model.predict([-1, -1, 8], [9, -1, -1]), rtol=1e-5
        )


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
@pytest.mark.parametrize("kind", ["ridge", "learned", "weighted", "standardised", "implicit"])
@pytest.mark.parametrize(("shape", "rank"), [((1, 150), 1), ((150, 1), 1), ((150, 4), 4), ((4, 150), 4)])
def test_the_least_and_the_highest_rank_of_thin_matrices(kind, shape, rank):
    X, options = job(kind, shape)
    X.flat[:2] = 1, 2
    estimate = completed(model := rd.complete(X, rank, **options))
    assert model.report.converged
    assert np.isfinite(estimate).all()
    if kind != "implicit":
        assert np.sqrt(np.nanmean((estimate - X) ** 2)) < 1.001 * np.nanstd(X)
