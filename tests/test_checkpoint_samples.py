"""Checkpoints that earlier releases wrote still resume. The samples are never written again."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import r2rils_dist as rd
from r2rils_dist._fit import given_start
from r2rils_dist._folders.folder import open_folder
from tests.problems import completed

SAMPLES = Path(__file__).parent / "samples"

# From integer arithmetic alone: a checkpoint knows its data by a digest.
i, j = np.indices((30, 20))
MIXED = (i * 7919 + j * 104_729 + i * j * 31) % 1009
VALUES = ((i % 7 - 3) * (j % 5 - 2) + (i % 4 - 1.5) * (j % 3 - 1)) / 2 + (MIXED % 9 - 4) / 16
TRAIN, VALIDATION = np.where(MIXED < 600, VALUES, np.nan), np.where(MIXED > 900, VALUES, np.nan)

TIMES = np.array([f"2024-01-{1 + k // 4:02} {k % 4 * 6:02}:00:00" for k in range(30)])
TIMED = TIMES[i[MIXED < 600]], j[MIXED < 600], VALUES[MIXED < 600]
CLICKS = np.where(VALUES + MIXED % 3 > 0.5, 1 + MIXED % 4, np.nan)
# The data and the options of each sample of formats 2 and 3, and the iteration at which it was cut short.
FEATURES = pd.DataFrame({"a": j[0] % 5 - 2.0, "b": j[0] % 3 - 1.0})
FORMAT_2 = {
    "learned": (TRAIN * 3.0**j, {"col_features": FEATURES, "validation": VALIDATION * 3.0**j}, 39),
    "implicit": (np.tile(CLICKS, (2, 1)), {"feedback": "implicit", "zero_weight": 5}, 9),
}
SPOILT = np.where(MIXED % 37 == 0, TRAIN + 40, TRAIN)
FORMAT_3 = {
    "learned": (SPOILT, {"loss": "robust", "weights": 1.0 + MIXED % 3}, 20),
    "implicit": (
        np.tile(CLICKS, (2, 1)),
        {"feedback": "implicit", "zero_weight": 5, "col_features": FEATURES},
        14,
    ),
}
FORMATS = {2: FORMAT_2, 3: FORMAT_3}


def resumed_and_unbroken(sample, tmp_path, iteration, data, **options):
    checkpoint = shutil.copytree(SAMPLES / sample, tmp_path / "checkpoint")
    resumed = rd.complete(data, 2, checkpoint=checkpoint, **options)
    assert resumed.report.resumed_from == iteration < resumed.report.iterations
    assert resumed.report.converged
    return resumed, rd.complete(data, 2, **options | {"prior": resumed.report.prior})


def test_a_search_of_format_1_resumes_as_a_search_for_a_ridge(tmp_path):
    resumed, unbroken = resumed_and_unbroken("checkpoint-1/search", tmp_path, 12, TRAIN)
    report = resumed.report
    assert {report.prior, *(trial.prior for trial in report.trials)} == {"ridge"}
    # The finished trial is not made again, and the one under way goes on from its iterate.
    assert report.trials[0].rmse == 0.7935661002003732
    assert report.history[12].ridge == 0.733
    assert 0.98 * 0.45041191 < report.history[12].train_rmse < 0.45041191
    # These two are what release 0.1.0 ends with.
    assert report.ridge == 0.00173
    assert resumed.evaluate(VALIDATION).rmse == pytest.approx(0.19174577, rel=3e-4)
    np.testing.assert_allclose(completed(resumed), completed(unbroken), atol=1e-3)


def test_a_search_of_format_1_is_not_taken_for_a_learned_prior(tmp_path):
    checkpoint = shutil.copytree(SAMPLES / "checkpoint-1/search", tmp_path / "checkpoint")
    with pytest.raises(rd.InputError, match="prior was ridge and is now learned"):
        rd.complete(TRAIN, 2, prior="learned", checkpoint=checkpoint)


@pytest.mark.filterwarnings("ignore::r2rils_dist.ConvergenceWarning")
def test_a_job_of_format_1_goes_on_spelling_times_as_its_input_does(tmp_path):
    checkpoint = shutil.copytree(SAMPLES / "checkpoint-1/times", tmp_path / "checkpoint")
    first, second = (rd.complete(TIMED, 2, ridge=1, max_iter=n, checkpoint=checkpoint) for n in (2, 300))
    assert (first.report.resumed_from, second.report.resumed_from) == (1, 2)
    assert second.evaluate(TIMED).unknown == 0
    assert second.evaluate(TIMED).rmse == pytest.approx(
        rd.complete(TIMED, 2, ridge=1).report.train_rmse, rel=1e-3
    )


def test_a_rescue_of_format_1_resumes_to_the_model_of_its_release(tmp_path):
    options = {"ridge": 0, "update": "naive", "restarts": 1, "validation": VALIDATION}
    resumed, unbroken = resumed_and_unbroken("checkpoint-1/rescue", tmp_path, 67, TRAIN, **options)
    assert resumed.evaluate(VALIDATION).rmse == pytest.approx(0.1859628432218, rel=1e-9)
    np.testing.assert_allclose(completed(resumed), completed(unbroken), atol=1e-9)


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("name", FORMAT_2)
def test_a_later_checkpoint_resumes_to_the_model_of_an_unbroken_fit(name, version, tmp_path):
    data, options, iteration = FORMATS[version][name]
    resumed, unbroken = resumed_and_unbroken(
        f"checkpoint-{version}/{name}", tmp_path, iteration, data, **options
    )
    assert resumed.report.trials
    spreads = completed(unbroken).std(axis=0) if name == "learned" else 1
    np.testing.assert_allclose(completed(resumed) / spreads, completed(unbroken) / spreads, atol=0.02)


def test_a_start_from_an_earlier_model_is_known_by_the_digest_that_a_release_gave_it(tmp_path, monkeypatch):
    options = {"ridge": 1, "init": rd.complete(TRAIN, 3, ridge=1), "checkpoint": tmp_path / "c"}
    with monkeypatch.context() as released:
        released.setattr(given_start, "_directions", given_start._gathered_directions)
        rd.complete(TRAIN, 2, callback=lambda step: True, **options)
    assert rd.complete(TRAIN, 2, **options).report.resumed_from == 1
    with pytest.raises(rd.InputError, match="init was given factors"):
        rd.complete(TRAIN, 2, **options | {"init": rd.complete(TRAIN, 3, ridge=2)})


@pytest.mark.parametrize("name", FORMAT_2)
def test_every_key_that_is_written_is_in_the_sample_and_in_the_docs(name, tmp_path):
    data, options, iteration = FORMAT_3[name]
    rd.complete(
        data, 2, checkpoint=tmp_path / "c", callback=lambda step: step.iteration == iteration, **options
    )

    def keys(path):
        folder, found = open_folder(path, "checkpoint"), set()
        json.loads(folder.read("ledger").tobytes(), object_hook=found.update)
        return found | {*folder.attrs, *folder.attrs["identity"]}

    documented = re.findall(r'[`"](\w+)[`"]', (SAMPLES.parents[1] / "docs" / "formats.md").read_text())
    assert keys(tmp_path / "c") <= keys(SAMPLES / "checkpoint-3" / name) <= set(documented)
