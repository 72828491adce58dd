"""Stores, models and checkpoints on a real S3 server, read and written by worker processes."""

import json
import logging
import signal
import subprocess
import sys
from collections import Counter
from contextlib import closing

import pandas as pd
import pytest
import s3fs

import r2rils_dist as rd
from tests.faults.jobs import FLAGS, TASK, assert_same_bits
from tests.faults.processes import Cluster, Processes, signal_at_call, signal_at_iteration

KEY, SECRET = "DUMMYKEYID0123456789", "dummy/secret+0123456789"


def unreliable(app):
    """Each bucket has the fault that its name says."""
    seen = Counter()

    def serve(environ, respond):
        def refuse(status, code):
            environ["wsgi.input"].read(0 if answered else int(environ.get("CONTENT_LENGTH") or 0))
            respond(f"{status} {code}", [("Content-Type", "application/xml")])
            return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]

        method, path, answered = environ["REQUEST_METHOD"], environ["PATH_INFO"], False
        bucket, _, key = path.strip("/").partition("/")
        seen[method, path] += 1
        first, conditional = seen[method, path] == 1, "HTTP_IF_NONE_MATCH" in environ
        if bucket == "down" or (
            bucket == "busy" and first and key.endswith("zarr.json") and key.count("/") < 3
        ):
            return refuse(503, "ServiceUnavailable")
        if bucket == "unconditional" and conditional:
            return refuse(501, "NotImplemented")
        if bucket == "unanswered" and conditional and first:
            answered = list(app(environ, lambda *_: None)) is not None
            return refuse(500, "InternalError")
        if bucket == "read-only" and key and method == "PUT":
            return refuse(403, "AccessDenied")
        return app(environ, respond)

    return serve


def serve():
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    app = unreliable(DomainDispatcherApplication(create_backend_app))
    server = make_server("127.0.0.1", 0, app, threaded=True)
    print(f"http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with closing(Processes(tmp_path_factory.mktemp)) as processes:
        yield processes.start(serve).first_line()


@pytest.fixture
def storage(endpoint, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    options = {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
    options["config_kwargs"] = {"retries": {"max_attempts": 0}}  # so that every fault reaches us
    monkeypatch.setenv("R2RILS_STORAGE_OPTIONS", json.dumps(options))
    return options


@pytest.mark.parametrize("bucket", ["busy", "unconditional", "unanswered"])
def test_a_model_is_saved_and_read_despite_the_server(storage, unbroken, bucket):
    s3fs.S3FileSystem(**storage).mkdir(bucket)
    unbroken.save(f"s3://{bucket}/model", storage_options=storage)
    assert_same_bits(rd.load_model(f"s3://{bucket}/model", storage_options=storage), unbroken)
    with pytest.raises(rd.InputError, match="already exists"):
        unbroken.save(f"s3://{bucket}/model", storage_options=storage)


def test_a_server_that_stays_down_is_no_bad_input(processes, storage):
    run = processes.command("info", "s3://down/model", config={"r2rils.storage-timeout": 0.1})
    assert "kept failing for 0.1 s" in run.expect(1).log


def test_an_output_that_takes_no_files_is_refused_before_the_fit(processes, storage, store):
    s3fs.S3FileSystem(**storage).mkdir("read-only")
    for bucket in ("read-only", "absent"):
        log = processes.command("fit", store, *FLAGS, f"--out=s3://{bucket}/model").expect(2).log
        assert f"Cannot write s3://{bucket}/model" in log
        assert "iteration" not in log


def test_lost_rows_come_back_from_snapshots_on_s3(processes, storage, store, unbroken, tmp_path):
    s3 = s3fs.S3FileSystem(**storage, use_listings_cache=False)
    s3.mkdir("scratch")
    cluster = Cluster(processes, workers=1)
    doomed = cluster.add_worker((signal_at_call, "r2rils_dist._engine.resident.worker.carry_out", 14))
    words = "fit", store, *FLAGS, f"--out={tmp_path}/model", "--scratch=s3://scratch/jobs"
    settings = {"r2rils.rows": "workers", "r2rils.snapshot-interval": 1}
    log = processes.command(*words, "--scheduler", cluster.address, config=settings).expect(0).log
    doomed.expect(-signal.SIGKILL)
    assert "Snapshots of the rows go to s3://scratch/jobs/" in log
    assert_same_bits(tmp_path / "model", unbroken)
    assert s3.find("scratch") == []


def test_a_scratch_folder_that_lasts_until_the_exit_is_removed(storage):
    s3 = s3fs.S3FileSystem(**storage, use_listings_cache=False)
    s3.mkdir("at-exit")
    named = storage | {"endpoint_url": storage["endpoint_url"].replace("127.0.0.1", "localhost")}
    script = (
        "from r2rils_dist._engine.snapshots import Snapshots;"
        f"folder = Snapshots('s3://at-exit/jobs', {named!r});"
        "import aiohttp.connector as c; c._DNSCacheTable.expired = lambda *_: True;"  # as after a long fit
        "print(folder.place.names())"
    )
    assert (
        "zarr.json" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    )
    assert s3.find("at-exit") == []


def test_a_job_lives_on_s3_and_leaves_no_credentials_anywhere(processes, storage, csv, unbroken):
    s3 = s3fs.S3FileSystem(**storage, use_listings_cache=False)
    s3.mkdir("bucket")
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
