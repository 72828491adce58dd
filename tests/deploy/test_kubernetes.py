"""The manifests against the published schemas, and their commands run as the kubelet would run them."""

import json
import re
import socket
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pydantic
import pytest
import yaml

import r2rils_dist as rd
from tests.cli.helpers import ratings

FOLDER = Path(__file__).parents[2] / "deploy" / "kubernetes"
SCHEMAS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def manifest(kind, change=("", "")):
    texts = (path.read_text().replace(*change) for path in FOLDER.glob("*.yaml"))
    (found,) = (
        document for text in texts for document in yaml.safe_load_all(text) if document["kind"] == kind
    )
    return found


def strict(schema):
    """With unknown keys forbidden, and Kubernetes' own int-or-string spelled out."""
    if schema.get("format") == "int-or-string":
        return {"type": ["integer", "string"]}
    if "properties" in schema:
        properties = {key: strict(value) for key, value in schema["properties"].items()}
        return schema | {"properties": properties, "additionalProperties": False}
    return schema | {key: strict(schema[key]) for key in ("items", "additionalProperties") if key in schema}


def test_the_dask_job_follows_the_operators_schema():
    text = distribution("dask-kubernetes").locate_file(f"{SCHEMAS}/daskjob.yaml").read_text()
    definition = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    validator = jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))

    job = manifest("DaskJob")
    assert job.keys() == {"apiVersion", "kind", "metadata", "spec"}
    assert job["apiVersion"] == f"{definition['group']}/{version['name']}"
    validator.validate(job["spec"])
    with pytest.raises(jsonschema.ValidationError, match="readOnlyRoot"):
        validator.validate(manifest("DaskJob", ("readOnlyRootFilesystem", "readOnlyRoot"))["spec"])

    name = job["metadata"]["name"]
    assert job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == name
    assert manifest("NetworkPolicy")["spec"]["podSelector"]["matchLabels"] == {"dask.org/cluster-name": name}


@pytest.mark.parametrize(
    ("kind", "key"), [("CronJob", "readOnlyRootFilesystem"), ("NetworkPolicy", "matchLabels")]
)
def test_the_other_manifests_follow_the_kubernetes_api(kind, key):
    from kubernetes import client

    model = getattr(client, f"V1{kind}")
    model.model_validate(manifest(kind), extra="forbid")
    with pytest.raises(pydantic.ValidationError, match="misspelt"):
        model.model_validate(manifest(kind, (key, "misspelt")), extra="forbid")


def run_container(launch, pod, fields, changes=(), **environ):
    """``fields`` gives what the pod's environment takes from its metadata and status."""
    (container,) = pod["containers"]
    for entry in container.get("env", []):
        environ[entry["name"]] = entry.get("value") or fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
    command = [re.sub(r"\$\((\w+)\)", lambda match: environ[match[1]], word) for word in container["command"]]
    for old, new in changes:
        command = [word.replace(old, new) for word in command]
    return launch(command, **environ)


def test_the_dask_jobs_commands_fit_a_store(launch, tmp_path):
    store = rd.ingest(ratings(), tmp_path / "ratings.zarr", block_entries=1000, client=False)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = str(spare.getsockname()[1])
    spec, changes = manifest("DaskJob")["spec"], [("/data", str(tmp_path)), ("8786", port)]
    operator = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-0"}
    fields, cluster = {"status.podIP": "127.0.0.1"}, spec["cluster"]["spec"]

    run_container(launch, cluster["scheduler"]["spec"], fields, changes)
    run_container(launch, cluster["worker"]["spec"], fields, changes, **operator)
    short = {"R2RILS_RIDGE": "1", "R2RILS_MAX_ITER": "2", "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "200s"}
    job = run_container(launch, spec["job"]["spec"], fields, changes, **operator, **short)

    assert job.wait() == 0, job.log()
    assert any("of 1 workers" in json.loads(line).get("message", "") for line in job.log().splitlines())
    assert rd.load_model(tmp_path / "model").shape == store.shape
