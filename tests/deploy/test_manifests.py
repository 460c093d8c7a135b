"""What cannot run here is linted, and checked against the config that it mounts."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from couponry.config import load_config
from couponry.config.servers import SECRET_KEYS
from couponry.serving.access import split_address
from couponry.serving.listener import LIVENESS

ROOT = Path(__file__).parents[2]
DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text(encoding="utf-8"))


COMPOSE, KUSTOMIZATION = read("compose.yaml"), read("kustomization.yaml")
RESOURCES = {
    (resource["kind"], resource["metadata"]["name"]): resource
    for file in KUSTOMIZATION["resources"]
    for resource in yaml.safe_load_all((DEPLOY / file).read_text(encoding="utf-8"))
}
CONFIGS = {
    role: load_config(DEPLOY / f"config/{role}.toml") for role in ("controller", "engine", "admin")
}


def pod(role):
    return RESOURCES["Deployment", f"couponry-{role}"]["spec"]["template"]["spec"]


def port(address):
    return split_address(address)[1]


def values_at(tree, *keys):
    """Every value under one of `keys`, at any depth."""
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if key in keys:
            yield value
        elif isinstance(value, dict | list):
            yield from values_at(value, *keys)


def secret_files(role):
    if role == "envoy":
        return set(values_at(read("envoy/envoy.yaml"), "filename"))
    if role == "prometheus":
        return set(values_at(read("monitoring/prometheus.yml"), "ca_file", "credentials_file"))
    keys = "certificate", "private_key", "authority", *SECRET_KEYS
    return set(values_at(CONFIGS[role].security.model_dump(exclude_none=True), *keys))


def test_dockerfile_passes_hadolint_and_no_image_runs_as_root():
    subprocess.run([BIN / "hadolint", DEPLOY / "Dockerfile"], check=True)
    _, _, *images = (DEPLOY / "Dockerfile").read_text().split("\nFROM ")
    assert ["\nUSER 10001:10001\n" in image for image in images] == [True, True]


def test_build_context_has_every_package_and_no_secret():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    allowed = [line[1:] for line in lines if line.startswith("!")]

    def sent(path):
        return "*" not in lines or any(Path(path).is_relative_to(one) for one in allowed)

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = [*packages, project["project"]["readme"], "constraints.txt", "deploy/envoy/envoy.yaml"]
    assert all(map(sent, needed))
    assert not sent("deploy/secrets/tls.key")


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_manifests_fit_the_kubernetes_schemas(version):
    files = sorted(DEPLOY.glob("kubernetes/*.yaml"))
    assert files == [DEPLOY / file for file in KUSTOMIZATION["resources"]]
    command = [BIN / "kubernetes-validate", "--strict", "-k", version, *files]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.count(" passed for ") == len(RESOURCES), done.stdout + done.stderr


def test_selectors_and_claims_name_what_exists():
    for (_, name), resource in RESOURCES.items():
        for app in values_at(resource, "app"):
            assert app == name
            assert ("Deployment", app) in RESOURCES
        for target in values_at(resource, "scaleTargetRef"):
            assert "replicas" not in RESOURCES[target["kind"], target["name"]]["spec"]
        for claim in values_at(resource, "claimName"):
            assert ("PersistentVolumeClaim", claim) in RESOURCES


@pytest.mark.parametrize("role", ["controller", "engine"])
def test_probes_services_and_scrapes_use_the_configured_ports(role):
    settings, name = getattr(CONFIGS[role], role), f"couponry-{role}"
    (container,) = pod(role)["containers"]
    assert container["args"] == COMPOSE["services"][name]["command"] == [role]

    served = {"grpc": port(settings.listen), "metrics": port(settings.http_listen)}
    probes = port(settings.probe_listen)
    assert {p["name"]: p["containerPort"] for p in container["ports"]} == served | {
        "probes": probes
    }
    assert container["readinessProbe"]["grpc"] == {"port": probes}
    for probe in ("startupProbe", "livenessProbe"):
        assert container[probe]["grpc"] == {"port": probes, "service": LIVENESS}

    service = RESOURCES["Service", name]["spec"]
    assert service["clusterIP"] == "None"
    assert {p["name"]: p["port"] for p in service["ports"]} == served
    dialled = list(values_at(read("envoy/envoy.yaml"), "socket_address"))
    assert {"address": name, "port_value": served["grpc"]} in dialled
    (scraped,) = values_at(read("monitoring/prometheus.yml"), "dns_sd_configs")
    assert {"names": [name], "type": "A", "port": served["metrics"]} in scraped


def test_engines_and_commands_dial_the_controllers_service():
    address = f"couponry-controller:{port(CONFIGS['controller'].controller.listen)}"
    assert CONFIGS["engine"].controllers == CONFIGS["admin"].controllers == [address]


def test_envoy_is_published_on_the_port_where_it_listens():
    (listener,) = read("envoy/envoy.yaml")["static_resources"]["listeners"]
    number = listener["address"]["socket_address"]["port_value"]
    assert set(values_at(pod("envoy"), "port", "containerPort")) == {number}
    assert list(values_at(RESOURCES["Service", "couponry-envoy"], "port")) == [number]
    assert COMPOSE["services"]["couponry-envoy"]["ports"] == [f"127.0.0.1:{number}:{number}"]


def test_engine_has_time_to_drain_and_a_cpu_limit_to_count_workers_from():
    settings = CONFIGS["engine"].engine
    compose = COMPOSE["services"]["couponry-engine"]
    graces = pod("engine")["terminationGracePeriodSeconds"], int(compose["stop_grace_period"][:-1])
    assert min(graces) >= settings.drain_seconds + 10
    assert settings.workers == "auto"
    assert "cpu" in pod("engine")["containers"][0]["resources"]["limits"]
    assert "cpus" in compose["deploy"]["resources"]["limits"]


@pytest.mark.parametrize("role", [*CONFIGS, "envoy"])
def test_pod_mounts_what_its_config_reads_and_no_other_secret(role):
    (container,) = pod(role)["containers"]
    volumes = {volume["name"]: volume for volume in pod(role)["volumes"]}
    mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]}
    secrets = {secret["name"]: secret for secret in KUSTOMIZATION["secretGenerator"]}
    files = secrets[mounts["/run/secrets"]["secret"]["secretName"]]["files"]
    assert {f"/run/{file}" for file in files} == secret_files(role)
    if config := CONFIGS.get(role):
        maps = {one["name"]: one["files"] for one in KUSTOMIZATION["configMapGenerator"]}
        mounted = maps[mounts["/etc/couponry"]["configMap"]["name"]]
        assert mounted == [f"couponry.toml=config/{role}.toml"]
        assert "emptyDir" in mounts["/tmp"]
        envs = [secrets[ref["name"]]["envs"] for ref in values_at(container, "secretRef")]
        assert envs == [["secrets/ledger.env"]] * config.controller.store.startswith("env:")
        if role != "controller":
            assert "persistentVolumeClaim" in mounts[config.engine.decision_log]


@pytest.mark.parametrize("role", [*CONFIGS, "envoy", "prometheus"])
def test_compose_service_mounts_what_its_config_reads_and_no_other_secret(role):
    service = COMPOSE["services"][role if role == "prometheus" else f"couponry-{role}"]
    assert {f"/run/secrets/{name}" for name in service["secrets"]} == secret_files(role)
    for name in service["secrets"]:
        assert COMPOSE["secrets"][name] == {"file": f"secrets/{name}"}
    if config := CONFIGS.get(role):
        mounts = {volume.split(":")[1]: volume.split(":")[0] for volume in service["volumes"]}
        assert mounts["/etc/couponry/couponry.toml"] == f"./config/{role}.toml"
        assert "/tmp" in service["tmpfs"]
        envs = service.get("env_file", [])
        assert envs == ["secrets/ledger.env"] * config.controller.store.startswith("env:")
        if role != "controller":
            assert mounts[config.engine.decision_log] in COMPOSE["volumes"]
