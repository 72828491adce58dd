"""The learned prior's free energy, against a dense computation of ``docs/method.md``'s formulas."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._solver.penalised.loop import Penalised
from tests.problems import ratings

pytestmark = pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")

RANK = 3
CASES = pytest.mark.parametrize(("weighted", "featured"), [(False, False), (True, False), (True, True)])


def final_fit(monkeypatch, weighted, featured):
    """The dense entries and weights in the solver's unit, the problem, and each state of the final fit."""
    _, X = ratings(shape=(150, 60))
    rng, states, iterate = np.random.default_rng(1), [], Penalised.iterate
    weights = rng.choice([0.5, 1.0, 2.0], X.shape) if weighted else np.ones(X.shape)
    options = {"weights": weights} if weighted else {}
    if featured:
        options["row_features"] = pd.DataFrame({"level": np.nanmean(X, axis=1), "junk": rng.random(len(X))})

    def spy(method, state):
        state = iterate(method, state)
        if not method.schedule.trial:
            states.append((method.problem, state))
        return state

    monkeypatch.setattr(Penalised, "iterate", spy)
    rd.complete(X, RANK, tol=1e-7, max_iter=150, **options)
    problem, W = states[-1][0], weights * ~np.isnan(X)
    values = np.nan_to_num(X - problem.view.shift) / problem.view.scale
    return values, W / W[W > 0].mean(), problem, [state for _, state in states]


def lanes_of(state):
    return [np.asarray(side, float)[:, : RANK + 1] for side in (state.Z.rows.array(), state.Z.cols)]


def residuals(X, sides):
    (P, b), (Q, c) = ((Z[:, :RANK], Z[:, RANK]) for Z in sides)
    return X - b[:, None] - c - P @ Q.T


def free_energy(X, W, problem, prior, sides, last):
    """Twice the free energy for each unit of weight, less 1. The iterate ``last`` calibrates the noise."""
    total, masses = W.sum(), (W.sum(axis=1), W.sum(axis=0))
    features = (problem.features.rows.array(), problem.features.cols)
    energy, variances = 0.0, []
    for Z, mass, F, belief, regression in zip(
        sides, masses, features, prior.beliefs, prior.regressions, strict=True
    ):
        tau, coefficients, slope, floor = (np.asarray(a)[..., : RANK + 1] for a in belief[:4])
        variance = 1 / (mass[:, None] * slope + floor)
        divergence = ((Z - F @ coefficients) ** 2 + variance) / tau - 1 - np.log(variance / tau)
        energy += divergence[mass > 0].sum() + np.sum(
            coefficients * (regression.penalty @ coefficients) / tau
        )
        variances.append(mass @ variance / total)
    P, Q = (Z[:, :RANK] for Z in sides)
    (of_P, of_b), (of_Q, of_c) = ((v[:RANK], v[RANK]) for v in variances)
    error = np.sum(W * residuals(X, sides) ** 2 + (W**2 - W) * residuals(X, last) ** 2)
    error += masses[0] @ P**2 @ of_Q + masses[1] @ Q**2 @ of_P + total * (of_P @ of_Q + of_b + of_c)
    return (energy + error / prior.noise + total * np.log(prior.noise)) / total - 1


@CASES
def test_the_value_is_the_free_energy_and_falls_in_every_iteration(monkeypatch, weighted, featured):
    X, W, problem, states = final_fit(monkeypatch, weighted, featured)
    assert len(states) > 5
    for last, state in pairwise(states):
        before, after = (
            free_energy(X, W, problem, each.objective.prior, lanes_of(each), lanes_of(last))
            for each in (last, state)
        )
        assert np.log(state.value) == pytest.approx(after, abs=2e-5)
        assert after < before + 1e-5


@CASES
def test_no_unknown_can_lower_it_at_the_result(monkeypatch, weighted, featured):
    X, W, problem, states = final_fit(monkeypatch, weighted, featured)
    prior, sides = states[-1].objective.prior, lanes_of(states[-1])
    least = free_energy(X, W, problem, prior, sides, sides) - 2e-6
    for factor in 0.95, 1.05:
        assert free_energy(X, W, problem, replace(prior, noise=prior.noise * factor), sides, sides) > least
        for side, belief in enumerate(prior.beliefs):
            moved = [Z * factor if k == side else Z for k, Z in enumerate(sides)]
            assert free_energy(X, W, problem, prior, moved, sides) > least
            for name in "tau", "coefficients", "slope", "floor":
                beliefs = list(prior.beliefs)
                beliefs[side] = belief._replace(**{name: getattr(belief, name) * factor})
                assert free_energy(X, W, problem, replace(prior, beliefs=beliefs), sides, sides) > least, name
