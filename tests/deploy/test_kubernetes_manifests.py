"""The manifests as kustomize builds them. No cluster is involved."""

import os
import re
import shutil
from pathlib import Path

import pytest
import typer
import yaml

from pasa_services.cli import app
from pasa_services.kafka_settings import KafkaSettings
from pasa_services.models_file import load_models
from tests.support.needs import program
from tests.support.processes import ROOT

FOLDERS = sorted(path.parent for path in (ROOT / "k8s").rglob("kustomization.yaml"))
SECRETS = {"redis-url": "redis://redis:6379/0", "token": "a-token"}


def build(succeed, folder):
    tool = program("kustomize", "kubectl")
    verb = "kustomize" if Path(tool).name == "kubectl" else "build"
    return list(yaml.safe_load_all(succeed(tool, verb, folder)))


@pytest.fixture(scope="module")
def built(succeed):
    return {folder.name: build(succeed, folder) for folder in FOLDERS}


@pytest.fixture(params=[folder.name for folder in FOLDERS])
def manifests(request, built):
    return built[request.param]


def of_kind(manifests, *kinds):
    found = {m["metadata"]["name"]: m for m in manifests if m["kind"] in kinds}
    assert found, f"There is no {kinds}"
    return found


def pods(manifests):
    workloads = of_kind(manifests, "Deployment", "StatefulSet", "Job")
    return {name: workload["spec"]["template"] for name, workload in workloads.items()}


def only_container(pod):
    (container,) = pod["spec"]["containers"]
    return container


def environment(manifests, container):
    found = {}
    for source in container.get("envFrom", []):
        found |= of_kind(manifests, "ConfigMap")[source["configMapRef"]["name"]]["data"]
    for entry in container.get("env", []):
        secret = entry.get("valueFrom", {}).get("secretKeyRef")
        found[entry["name"]] = SECRETS[secret["key"]] if secret else entry["value"]
    return found


def selected(selector, candidates):
    """The one candidate that has the selector's labels."""
    labelled = ((c, c.get("metadata", {}).get("labels", {})) for c in candidates.values())
    (found,) = (candidate for candidate, labels in labelled if selector.items() <= labels.items())
    return found


def test_they_match_the_schemas(manifests, succeed, tmp_path):
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(manifests))
    report = succeed(program("kubernetes-validate"), "--strict", tmp_path / "all.yaml")
    # An unknown kind or apiVersion is only a warning.
    built_in = [m for m in manifests if m["kind"] not in ("ServiceMonitor", "ScaledObject")]
    assert report.count(" passed for resource ") == len(built_in), report


def test_pods_are_restricted_bounded_and_pinned(manifests):
    for pod in pods(manifests).values():
        spec, container = pod["spec"], only_container(pod)
        assert spec["enableServiceLinks"] is False
        assert spec["securityContext"]["runAsNonRoot"] is True
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        assert re.search(r":\d+\.\d+\.\d+", container["image"])


def test_services_and_budgets_select_their_pods(manifests):
    for service in of_kind(manifests, "Service").values():
        container = only_container(selected(service["spec"]["selector"], pods(manifests)))
        offered = {port["name"]: port["containerPort"] for port in container["ports"]}
        assert {port["targetPort"]: port["port"] for port in service["spec"]["ports"]} == offered
    for name, budget in of_kind(manifests, "PodDisruptionBudget").items():
        guarded = selected(budget["spec"]["selector"]["matchLabels"], pods(manifests))
        assert guarded == pods(manifests)[name]


def parse(arguments, variables, monkeypatch):
    """The settings that the real command line makes of these, and the variables it knows."""
    command = typer.main.get_command(app).commands[arguments[0]]
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        settings = command.make_context(arguments[0], arguments[1:]).params
    return settings, {flag.envvar for flag in command.params}


def test_the_command_line_accepts_every_argument_and_variable(manifests, monkeypatch):
    given, known = set(), set()
    for name, pod in pods(manifests).items():
        if name.startswith("pasa-"):
            container = only_container(pod)
            variables = environment(manifests, container)
            given |= variables.keys()
            known |= parse(container["args"], variables, monkeypatch)[1]
    assert given
    assert given <= known


@pytest.mark.parametrize(("name", "flag"), [("pasa-consumer", "metrics_"), ("pasa-aggregator", "")])
def test_a_service_finds_its_models_and_listens_where_it_is_probed(
    manifests, name, flag, monkeypatch, tmp_path
):
    pod = pods(manifests)[name]
    container = only_container(pod)
    settings, _ = parse(container["args"], environment(manifests, container), monkeypatch)

    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert settings[f"{flag}host"] == "0.0.0.0"
    for probe, path in {
        "startup": "/healthz",
        "liveness": "/healthz",
        "readiness": "/readyz",
    }.items():
        request = container[f"{probe}Probe"]["httpGet"]
        assert (request["path"], ports[request["port"]]) == (path, settings[f"{flag}port"])
    assert pod["spec"]["terminationGracePeriodSeconds"] >= 30

    models = Path(settings["models"])
    mounts = {mount["mountPath"]: mount["name"] for mount in container["volumeMounts"]}
    volume = next(v for v in pod["spec"]["volumes"] if v["name"] == mounts[str(models.parent)])
    files = of_kind(manifests, "ConfigMap")[volume["configMap"]["name"]]["data"]
    (tmp_path / models.name).write_text(files[models.name])
    assert load_models(tmp_path / models.name)


def test_the_trial_points_at_its_own_servers_and_image(built):
    manifests = built["trial"]
    containers = {name: only_container(pod) for name, pod in pods(manifests).items()}
    (namespace,) = of_kind(manifests, "Namespace")
    address = f"kafka.{namespace}.svc:{containers['kafka']['ports'][0]['containerPort']}"
    broker = environment(manifests, containers["kafka"])
    assert broker["KAFKA_ADVERTISED_LISTENERS"] == f"PLAINTEXT://{address}"
    assert environment(manifests, containers["pasa-consumer"])["PASA_KAFKA"] == address
    assert f"--kafka={address}" in containers["pasa-flights"]["args"]
    assert containers["pasa-flights"]["image"] == containers["pasa-consumer"]["image"]
    (secret,) = of_kind(manifests, "Secret").values()
    assert secret["data"].keys() == SECRETS.keys()


def test_monitors_give_the_job_names_that_the_alerts_use(built):
    manifests, jobs = built["monitored"], {}
    for monitor in of_kind(manifests, "ServiceMonitor").values():
        service = selected(
            monitor["spec"]["selector"]["matchLabels"], of_kind(manifests, "Service")
        )
        (jobs[service["metadata"]["name"]],) = monitor["spec"]["endpoints"]
        assert jobs[service["metadata"]["name"]]["port"] == service["spec"]["ports"][0]["name"]
    scrapes = yaml.safe_load((ROOT / "monitoring/prometheus.yml").read_text())["scrape_configs"]
    assert jobs.keys() == {scrape["job_name"] for scrape in scrapes}
    variables = only_container(pods(manifests)["pasa-aggregator"])["env"]
    token = next(v["valueFrom"]["secretKeyRef"] for v in variables if v["name"] == "PASA_TOKEN")
    assert jobs["pasa-aggregator"]["authorization"]["credentials"] == token


def test_scaling_follows_the_consumers_own_settings(built):
    manifests = built["monitored"]
    (scaler,) = of_kind(manifests, "ScaledObject").values()
    target = of_kind(manifests, "Deployment")[scaler["spec"]["scaleTargetRef"]["name"]]["spec"]
    assert "replicas" not in target
    (trigger,) = scaler["spec"]["triggers"]
    read = {name for key, name in trigger["metadata"].items() if key.endswith("FromEnv")}
    assert read == {"PASA_KAFKA", "PASA_TOPIC"}
    assert read <= environment(manifests, only_container(target["template"])).keys()


def test_another_namespace_has_its_own_group_and_new_models_roll_no_pod(
    built, succeed, tmp_path, monkeypatch
):
    copy = shutil.copytree(ROOT / "k8s", tmp_path / "k8s")
    (copy / "base/models.toml").write_text('[models.other]\nformula = "y ~ x"\n')
    assert pods(build(succeed, copy / "overlays/monitored")) == pods(built["monitored"])

    base = copy / "base/kustomization.yaml"
    text = base.read_text().replace("NAMESPACE=pasa", "NAMESPACE=team-b")
    base.write_text(text.replace("TOPIC=observations", "TOPIC=web-clicks"))
    manifests = build(succeed, copy / "overlays/monitored")
    container = only_container(pods(manifests)["pasa-consumer"])
    given, _ = parse(container["args"], environment(manifests, container), monkeypatch)
    group = KafkaSettings("", given["topic"]).group(given["group"], given["namespace"])
    (scaler,) = of_kind(manifests, "ScaledObject").values()
    assert scaler["spec"]["triggers"][0]["metadata"]["consumerGroup"] == group
    assert group == "team-b-web-clicks"
