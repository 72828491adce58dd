"""The default fit learns the noise, the rank and the penalty, and tells exact data from noisy data."""

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from tests.problems import (
    chosen_ratings,
    completed,
    described_ratings,
    hidden_error,
    hide,
    masked,
    ratings,
    relative_error,
)

TURNS = pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])


def starts_algorithm_one(report):
    return any(step.ridge == 0 for step in report.history)


@TURNS
@pytest.mark.parametrize("noise", [0.02, 0.3, 1.0])
def test_the_noise_and_the_rank_are_found_and_spare_lanes_do_no_harm(noise, turn):
    whole, X = map(turn, masked((400, 150), 3, 0.3, noise=noise, biases=True))
    true, high = (rd.complete(X, rank, clip=False) for rank in (3, 15))
    for report in true.report, high.report:
        assert (report.prior, report.effective_rank, report.warnings) == ("learned", 3, ())
        assert report.noise == pytest.approx(noise, rel=0.05)
        assert report.converged
    # A least-squares fit of the true rank misses by about this much.
    best = noise * np.sqrt(4 * (400 + 150) / np.count_nonzero(~np.isnan(X)))
    assert hidden_error(true, whole, X) < 1.15 * best
    as_tested = [np.hypot(hidden_error(model, whole, X), noise) for model in (high, true)]
    assert as_tested[0] < 1.003 * as_tested[1]


@pytest.mark.parametrize("seed", range(2))
def test_it_beats_the_best_plain_ridge_where_the_components_differ_in_strength(seed):
    rng = np.random.default_rng(seed)
    whole = rng.standard_normal((400, 6)) * 0.6 ** np.arange(6) @ rng.standard_normal((6, 150))
    X = hide(whole + 0.7 * rng.standard_normal(whole.shape), 0.8, seed)
    plain = min(hidden_error(rd.complete(X, 15, ridge=r), whole, X) for r in (0.3, 0.45, 0.7, 1))
    assert hidden_error(rd.complete(X, 15), whole, X) < plain


@pytest.mark.parametrize(
    "options", [{}, {"prior": "ridge"}, {"ridge": 0.3}, {"ridge": 1.0}, {"ridge": 0}], ids=str
)
@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning", "ignore::r2rils_dist.DataWarning")
def test_the_effective_rank_is_the_true_one_under_every_prior(options):
    X = masked((300, 150), 3, 0.5, noise=0.3)[1]
    assert rd.complete(X, 6, max_iter=30, **options).report.effective_rank == 3


def test_noise_alone_supports_no_component():
    X = masked((300, 150), 1, 0.3, noise=1e3)[1]
    model = rd.complete(X, 7)
    assert model.report.effective_rank == 0
    assert completed(model).std() < 0.1 * 1e3


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "noise"), [(1, 0.3), (6, 0.3), (20, 0.3), (1, 0), (6, 0)])
def test_an_automatic_rank_is_the_true_one_for_the_passes_of_three_fits(rank, noise):
    X = masked((400, 200), rank, 0.4, noise=noise, seed=rank)[1]
    found, given = (rd.complete(X, r).report for r in ("auto", rank))
    assert found.rank == rank
    assert found.passes <= 3 * given.passes
    assert noise or found.ridge == 0


@TURNS
def test_the_pattern_is_kept_where_it_tells_of_the_values(turn):
    report = rd.complete(turn(chosen_ratings((600, 150))[1]), 3).report
    errors = {trial.features: trial.rmse for trial in report.trials}
    assert errors["pattern",] < errors[()]
    assert [step.stage for step in report.history][:: report.iterations - 1] == ["search", "fit"]


@TURNS
@pytest.mark.filterwarnings("ignore:.*no entries")
def test_features_help_as_far_as_they_tell_anything(turn):
    whole, X, features = described_ratings((400, 120))
    if turn is np.transpose:
        whole, X, features = whole.T, X.T, dict(zip(features, reversed(features.values()), strict=True))
    rng = np.random.default_rng(5)
    noise = {name: pd.DataFrame(rng.standard_normal((len(f), 20))) for name, f in features.items()}
    plain, told, misled = (hidden_error(rd.complete(X, 3, **f), whole, X) for f in ({}, features, noise))
    assert told < 0.7 * plain
    assert np.hypot(misled, 0.7) < 1.003 * np.hypot(plain, 0.7)


@pytest.mark.filterwarnings("ignore:Rank . fits the entries exactly")
@pytest.mark.parametrize(
    ("shape", "rank", "asked", "share", "condition", "level", "weighted"),
    [
        ((200, 120), 3, 3, 0.3, 1, 0, False),
        ((120, 200), 3, 3, 0.3, 10, 0, False),
        ((200, 120), 3, 3, 0.3, 1e3, 0, False),
        ((200, 120), 3, 3, 0.3, 1e6, 0, False),
        ((300, 300), 5, 5, 0.1, 5, 0, False),  # three entries for each degree of freedom
        ((200, 120), 2, 7, 0.3, 3, 0, False),
        ((120, 200), 3, 15, 0.4, 100, 0, False),
        ((200, 120), 3, 3, 0.3, 3, 5, False),  # positive, so that biases explain much
        ((200, 120), 3, 3, 0.3, 3, 0, True),
        ((300, 12), 2, 2, 0.8, 3, 0, False),
        ((12, 9), 1, 1, 0.7, 1, 2, False),
    ],
)
def test_an_exact_matrix_is_recovered_with_no_options(shape, rank, asked, share, condition, level, weighted):
    rng = np.random.default_rng(rank)
    U, V = (level + rng.standard_normal((lines, rank)) for lines in shape)
    whole = U * np.geomspace(1, 1 / condition, rank) @ V.T
    options = {"weights": rng.lognormal(size=shape)} if weighted else {}
    model = rd.complete(hide(whole, 1 - share), asked, **options)
    assert relative_error(completed(model), whole) < 1e-10
    assert (model.rank, model.report.effective_rank, model.report.ridge) == (asked, rank, 0)


@pytest.mark.parametrize("decimals", [3, 4, 6])
def test_a_rounded_exact_matrix_is_recovered_to_its_digits(decimals):
    whole, X = masked((120, 80), 2, 0.4)
    errors = np.abs(completed(rd.complete(X.round(decimals), 2)) - whole)
    assert errors[(np.nanmin(X) < whole) & (whole < np.nanmax(X))].max() < 10.0 ** (1 - decimals)


def test_an_exact_matrix_whose_columns_differ_in_unit_is_recovered():
    whole, X = masked((200, 40), 2, 0.5)
    units = np.geomspace(0.01, 100, 40)
    assert relative_error(completed(rd.complete(X * units, 2)) / units, whole) < 1e-8


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_algorithm_one_starts_on_nothing_else(seed):
    rng = np.random.default_rng(seed)
    cases = {
        "ratings": (ratings(seed, (150, 60))[1], 7),
        "little noise": (masked((150, 60), 2, 0.4, noise=0.02, seed=seed)[1], 2),
        "counts": (np.ceil(np.exp(2.5 * masked((200, 80), 3, 0.15, noise=0.7, seed=seed)[1])), 7),
        "tiny table": (hide(rng.integers(1, 6, (8, 8)), 0.2, seed), 5),
        "tinier table": (hide(rng.integers(1, 6, (5, 4)), 0.2, seed), 3),
        "too few entries": (masked((60, 50), 5, 0.08, seed=seed)[1], 5),
    }
    assert not [name for name, case in cases.items() if starts_algorithm_one(rd.complete(*case).report)]
