"""Stores, models and checkpoints on a real S3 server, read and written by worker processes."""

import json
import logging
import signal
import threading

import pandas as pd
import pytest
import s3fs

import r2rils_dist as rd
from tests.faults.jobs import FLAGS, TASK, assert_same_bits
from tests.faults.processes import Cluster, signal_at_call, signal_at_iteration

KEY, SECRET = "DUMMYKEYID0123456789", "dummy/secret+0123456789"


def serve():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    print(f"http://127.0.0.1:{server.get_host_and_port()[1]}", flush=True)
    threading.Event().wait()


@pytest.fixture
def storage(processes, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"key": KEY, "secret": SECRET, "endpoint_url": processes.start(serve).first_line()}
    monkeypatch.setenv("R2RILS_STORAGE_OPTIONS", json.dumps(options))
    s3fs.S3FileSystem(**options).mkdir("bucket")
    return options


def test_a_job_lives_on_s3_and_leaves_no_credentials_anywhere(processes, storage, csv, unbroken):
    s3 = s3fs.S3FileSystem(**storage, use_listings_cache=False)
    s3.put_file(str(csv), "bucket/ratings.csv")
    cluster, runs = Cluster(processes, workers=1), []
    there = "--scheduler", cluster.address

    def run(status, *words, **options):
        runs.append(processes.command(*words, "--verbose", **options).expect(status))
        return runs[-1]

    run(0, "ingest", "s3://bucket/ratings.csv", "--block-entries=1600", "--out=s3://bucket/store", *there)
    doomed = cluster.add_worker((signal_at_call, TASK, 3))
    fit = (
        "fit",
        "s3://bucket/store",
        *FLAGS,
        "--out=s3://bucket/model",
        "--checkpoint=s3://bucket/state",
        *there,
    )
    run(75, *fit, script=[(signal_at_iteration, 2, signal.SIGTERM)])
    doomed.expect(-signal.SIGKILL)
    assert run(0, *fit).result["resumed_from"] == 2
    assert_same_bits(rd.load_model("s3://bucket/model", storage_options=storage), unbroken)

    run(0, "recommend", "s3://bucket/model", "--out=s3://bucket/top.csv", *there)
    top = pd.read_csv("s3://bucket/top.csv", storage_options=storage)
    pd.testing.assert_frame_equal(top, unbroken.recommend(), check_dtype=False)

    objects = s3.cat(s3.find("bucket"))
    chunk = max((name for name in objects if "/store/" in name and "json" not in name), key=s3.size)
    s3.rm_file(chunk)
    assert chunk.removeprefix("bucket/store/") in run(2, *fit[:-3], "--overwrite", *there).log
    assert "s3://absent/store" in run(2, "ingest", csv, "--out=s3://absent/store").log

    logs = [process.log.encode() for process in (*runs, *cluster.workers, doomed, cluster.scheduler)]
    assert not any(word.encode() in text for text in (*objects.values(), *logs) for word in (KEY, SECRET))
