"""Checkpoints that earlier releases wrote still resume. The samples are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import r2rils_dist as rd

SAMPLES = Path(__file__).parent / "samples" / "checkpoint-1"

# From integer arithmetic alone: a checkpoint knows its data by a digest.
i, j = np.indices((30, 20))
MIXED = (i * 7919 + j * 104_729 + i * j * 31) % 1009
VALUES = ((i % 7 - 3) * (j % 5 - 2) + (i % 4 - 1.5) * (j % 3 - 1)) / 2 + (MIXED % 9 - 4) / 16
TRAIN, VALIDATION = np.where(MIXED < 600, VALUES, np.nan), np.where(MIXED > 900, VALUES, np.nan)

# The options of each, and the iteration at which it was cut short.
JOBS = {
    "search": ({}, 12),
    "rescue": ({"ridge": 0, "update": "naive", "restarts": 1, "validation": VALIDATION}, 67),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_checkpoint_of_format_1_resumes_to_the_model_of_an_unbroken_fit(name, tmp_path):
    options, iteration = JOBS[name]
    checkpoint = shutil.copytree(SAMPLES / name, tmp_path / name)
    resumed, unbroken = (rd.complete(TRAIN, 2, checkpoint=path, **options) for path in (checkpoint, None))
    assert resumed.report.resumed_from == iteration < resumed.report.iterations
    assert resumed.report.converged
    assert resumed.evaluate(VALIDATION).rmse == pytest.approx(unbroken.evaluate(VALIDATION).rmse, rel=0.05)
