"""The CronJob's script, run as its container would run it."""

import json

import numpy as np
import pandas as pd

import r2rils_dist as rd
from tests.deploy.test_kubernetes import manifest, run_container


def test_the_cron_job_adds_each_night_once(launch, tmp_path):
    pod = manifest("CronJob")["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    rng, latest = np.random.default_rng(0), tmp_path / "latest"
    user = rng.integers(200, size=3300)
    log = pd.DataFrame(
        {"user": user, "item": user % 4 * 30 + rng.integers(30, size=3300), "time": range(3300)}
    )
    (tmp_path / "inbox").mkdir()

    def night(name, lines):
        if lines is not None:
            lines.to_csv(tmp_path / "inbox" / "today.csv", index=False)
        fields = {"metadata.labels['batch.kubernetes.io/job-name']": name}
        job = run_container(launch, pod, fields, [("step fit ", "R2RILS_RANK=4 step fit ")])
        assert job.wait() == 0, job.log()

    night("monday", log[:3000])
    night("tuesday", log[3000:])
    night("tuesday", None)  # a pod that is run again
    night("wednesday", None)  # with nothing new
    assert latest.resolve().name == "tuesday"
    assert rd.open_store(latest / "history").describe()["times"]["events"] == len(log)
    model, tested = rd.load_model(latest / "model"), json.loads((latest / "test.json").read_text())
    assert not model.report.trials, "the second night takes its settings from the first"
    assert tested["ndcg"] > 2 * tested["popular"]["ndcg"]
    pd.testing.assert_frame_equal(pd.read_parquet(latest / "top10.parquet"), model.recommend())
    assert not (latest / "scratch").exists()
