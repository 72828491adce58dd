"""``complete``: its refusals, its warnings, and the options that steer a job."""

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._engine import engine
from tests.problems import completed, masked, ratings, relative_error

SMALL = masked((30, 20), 2, 0.7)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be a whole number of at least 1"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"rank": 21}, "Choose a rank from 1 to 20"),
        ({"ridge": -1}, "ridge must be"),
        ({"ridge": float("nan")}, "ridge must be"),
        ({"ridge": "best"}, "ridge must be"),
        ({"biases": "no"}, "biases must be True or False"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"inner_tol": 2}, "below 1"),
        ({"progress": "no"}, "progress must be"),
        ({"neighbors": True}, 'set feedback="implicit"'),
        ({"feedback": "implicit", "zero_weight": 1e300}, "zero_weight must be .* below 1e"),
        ({"seed": -1}, "seed must be"),
        ({"time_limit": "soon"}, "time_limit must be"),
        ({"update": "mean"}, "update must be one of"),
        ({"update": "naive"}, "set ridge=0"),
        ({"callback": 3}, "callback must be"),
        ({"init": "model.zarr"}, "load_model"),
        ({"init": (np.ones((30, 2)), np.ones((2, 20)))}, "transpose V"),
        ({"init": (np.zeros((30, 2)), np.ones((20, 2)))}, "no column of zeros"),
        ({"memory": "10MiB"}, r"needs \d+MiB"),
        ({"validation": (["a"], ["b"], [1.0])}, "shares no row ids"),
        ({"rigde": 1}, "rigde"),
        ({"prior": "bayes"}, "prior must be one of learned, ridge"),
        ({"prior": "learned", "ridge": 1}, "ridge=1 has no place"),
        ({"standardize": "yes"}, "standardize must be True or False"),
        ({"standardize": True, "ridge": 0}, "standardize=True cannot be used with ridge=0"),
        ({"standardize": True, "biases": False}, "biases=False forbids"),
        ({"feedback": "clicks"}, "feedback must be one of"),
        ({"zero_weight": 3}, 'set feedback="implicit"'),
        ({"ridge": 0, "col_features": np.ones((20, 2))}, "col_features cannot be used with ridge=0"),
        ({"row_feature_columns": "age"}, "chooses among row_features"),
        ({"ridge": 0, "scale_columns": True, "weights": np.ones((30, 20))}, "without biases or weights"),
        ({"feedback": "implicit"}, "negative"),
        ({"feedback": "implicit", "zero_weight": -1}, "zero_weight must be"),
        *(
            ({"feedback": "implicit", name: value}, f'^{name}.* cannot be used with feedback="implicit"')
            for name, value in {
                "ridge": 0,
                "zero_weight": 0,
                "prior": "learned",
                "biases": True,
                "standardize": True,
                "inner_tol": 0.1,
                "update": "naive",
                "scale_columns": True,
                "loss": "robust",
                "validation": abs(SMALL),
            }.items()
        ),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.complete(SMALL, **{"rank": 2, "checkpoint": tmp_path / "checkpoint"} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"ridge": 1}, {"feedback": "implicit"}])
def test_switching_off_a_safeguard_that_is_not_used_warns(options):
    with pytest.warns(UserWarning, match="safeguard=False changes nothing"):
        without = rd.complete(abs(SMALL), 2, safeguard=False, **options)
    np.testing.assert_array_equal(completed(without), completed(rd.complete(abs(SMALL), 2, **options)))


@pytest.mark.parametrize("value", [0.0, 4.0])
@pytest.mark.parametrize("ridge", ["auto", 0, 1.0])
def test_constant_data_is_completed_with_a_warning(value, ridge):
    with pytest.warns(rd.DataWarning, match="Every observed value"):
        model = rd.complete(SMALL * 0 + value, 3, ridge=ridge)
    np.testing.assert_array_equal(completed(model), value)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_thin_rows_and_columns_are_counted_and_spoil_nothing_else(turn):
    whole, X = masked((60, 40), 3, 0.6)
    X[0], X[1, 1:], X[2:, 39] = np.nan, np.nan, np.nan
    rows, cols = (2, 1) if turn is np.asarray else (1, 2)
    with pytest.warns(rd.DataWarning, match=f"{rows} of the rows and {cols} of the columns have fewer"):
        estimate = turn(completed(rd.complete(turn(X), 3, ridge=0)))
    assert np.isfinite(estimate).all()
    assert relative_error(estimate[2:, :39], whole[2:, :39]) < 1e-8


@pytest.mark.filterwarnings("ignore::r2rils_dist.DataWarning", "ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(70))
def test_any_small_matrix_gets_a_finite_answer(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 2, 3, 7, 25], 2))
    X = rng.choice([-1.0, 0, 0, 1, 2], shape) if seed % 2 else np.outer(*(rng.random(side) for side in shape))
    X.ravel()[1:][rng.random(X.size - 1) < rng.random()] = np.nan
    rank = "auto" if seed % 7 == 0 else int(rng.integers(1, min(*shape, 7) + 1))
    options = {"ridge": ["auto", 0, 1e-4, 1.0][seed // 2 % 4], "biases": ["auto", False, True][seed % 3]}
    if seed >= 40:  # the kinds of fit that only some of those options go with
        options = [{"standardize": True}, {"weights": rng.lognormal(0, 3, shape)}, {"feedback": "implicit"}][
            seed % 3
        ]
        X = abs(X) + 1
    model = rd.complete(X * 10.0 ** rng.integers(-100, 100), rank, max_iter=25, **options)
    assert np.isfinite(completed(model)).all()
    assert np.isfinite(model.report.train_rmse)


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(rd.ConvergenceWarning, match="max_iter=2"):
        report = rd.complete(ratings()[1], 3, ridge=1, max_iter=2).report
    assert (report.stop_reason, report.converged, report.iterations) == ("max_iter", False, 2)
    assert "did not converge" in report.warnings[0]


def test_a_callback_sees_the_history_and_can_end_the_fit():
    seen = []
    report = rd.complete(ratings()[1], 3, callback=lambda step: seen.append(step) or len(seen) == 4).report
    assert report.stop_reason == "callback"
    assert tuple(seen) == report.history
    assert [step.iteration for step in seen] == [1, 2, 3, 4]


def test_restarts_end_when_the_best_value_has_been_seen_twice():
    _, X = masked((80, 50), 2, 0.5, noise=0.1)
    once, again = (rd.complete(X, 2, ridge=0, restarts=n).report for n in (0, 30))
    assert once.iterations < again.iterations < 6 * once.iterations
    assert again.train_rmse == pytest.approx(once.train_rmse, rel=1e-6)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_validation_ends_an_overfitting_run_at_its_best_iterate(turn):
    _, X = masked((200, 100), 2, 0.2, noise=1.0)
    apart = np.random.default_rng(0).random(X.shape) < 0.2
    rows, cols = np.nonzero(turn(apart & ~np.isnan(X)))
    validation = (np.append(rows, 999), np.append(cols, 0), np.append(turn(X)[rows, cols], 0.5))
    model = rd.complete(turn(np.where(apart, np.nan, X)), 7, ridge=0.1, validation=validation)
    errors = [step.validation_rmse for step in model.report.history]
    assert model.report.stop_reason == "validation"
    assert np.argmin(errors) == len(errors) - 4
    assert model.evaluate(validation).rmse == pytest.approx(min(errors), rel=1e-5)


def test_validation_keeps_the_warnings_of_the_fit():
    whole, X = masked((60, 40), 2, 0.6)
    with pytest.warns(rd.DataWarning):
        plain, validated = (rd.complete(X, 4, ridge=0, validation=v).report for v in (None, whole))
    assert [text[:20] for text in validated.warnings] == [text[:20] for text in plain.warnings] != []


def test_a_job_that_has_begun_is_not_refused_for_memory(monkeypatch):
    whole, X = masked((150, 100), 2, 0.3)
    plan = engine.plan_for_process

    def without_room_for_roots(matrix, needs, memory):
        return plan(matrix, needs, "1MiB" if needs.itemsize == 8 else memory)

    monkeypatch.setattr(engine, "plan_for_process", without_room_for_roots)
    for prior in "learned", "ridge":
        with pytest.warns(rd.ConvergenceWarning, match="was left out.*needs"):
            model = rd.complete(X, 2, prior=prior, clip=False)
        assert relative_error(completed(model), whole) < 0.05


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
@pytest.mark.parametrize("columns", [["user", "item"], ["item", "user"]])
def test_a_warm_start_is_matched_by_id_and_saves_two_thirds_of_the_passes(columns):
    rng = np.random.default_rng(3)
    _, X = masked((1500, 300), 6, 0.1, noise=0.7, biases=True)
    rows, cols = np.nonzero(~np.isnan(X))
    table = pd.DataFrame({"user": [f"u{i}" for i in rows], "item": cols * 7, "value": X[rows, cols]})
    draw = rng.random(len(table))
    new = (draw > 0.99) | (rows % 200 == 3) | (cols == 11)

    def entries(chosen):
        return tuple(table[chosen][name].to_numpy() for name in [*columns, "value"])

    earlier = rd.complete(entries((draw > 0.1) & ~new), 7, ridge=0.8)
    cold = rd.complete(entries(draw > 0.1), 7, ridge=0.8)
    warm = rd.complete(entries(draw > 0.1), 7, init=earlier, max_iter=2)
    assert warm.report.ridge == 0.8
    assert warm.report.passes <= cold.report.passes / 3
    assert warm.evaluate(entries(draw <= 0.1)).rmse < 1.002 * cold.evaluate(entries(draw <= 0.1)).rmse


@pytest.mark.parametrize(("rank", "ridge"), [(2, 0), (3, 0), (3, 0.01)])
def test_an_earlier_model_of_another_kind_can_start_a_fit(rank, ridge):
    whole, X = masked((80, 60), rank, 0.5)
    model = rd.complete(X, rank, ridge=ridge, clip=False, init=rd.complete(X, 2, ridge=0.5))
    assert relative_error(completed(model), whole) < (0.02 if ridge else 1e-10)
