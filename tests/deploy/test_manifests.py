"""Without a container engine: the files' schemas and linters, and their fit to the program."""

import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import typer
import yaml

from lsdf_stream import bytes_needed
from lsdf_stream.cli.main import build_app
from lsdf_stream.config import load_config
from tests.support.web import ROOT, require_tool

DEPLOY = ROOT / "deploy"
COMPOSE = DEPLOY / "compose/compose.yaml"
KUBERNETES = DEPLOY / "kubernetes/lsdf-stream.yaml"
UNIT = DEPLOY / "systemd/lsdf-stream.service"
BIN = Path(sys.executable).parent


def passes(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def kubernetes():
    return {document["kind"]: document for document in yaml.safe_load_all(KUBERNETES.read_text())}


def container():
    return kubernetes()["StatefulSet"]["spec"]["template"]["spec"]["containers"][0]


@pytest.mark.parametrize(
    "command",
    [
        ("hadolint", DEPLOY / "Dockerfile"),
        ("check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE),
        ("kubernetes-validate", "--strict", KUBERNETES),
    ],
    ids=lambda command: command[0],
)
def test_each_file_passes_its_validator(command):
    passes(BIN / command[0], *command[1:])


def test_systemd_accepts_the_unit_and_rates_it_as_hardened(tmp_path):
    analyze = require_tool("systemd-analyze", "systemd")
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/lsdf-stream/bin", str(BIN)).replace("\n#L", "\nL"))
    assert UNIT.name not in passes(analyze, "verify", unit)
    passes(analyze, "security", "--offline=true", "--threshold=20", unit)


def test_every_command_line_is_one_that_the_program_takes():
    services = yaml.safe_load(COMPOSE.read_text())["services"].values()
    lines = [shlex.split(service["command"]) for service in services if "build" in service]
    lines += [container()["args"], shlex.split(re.search(r"ExecStart=\S+ (.*)", UNIT.read_text())[1])]
    assert len(lines) == 5
    commands = typer.main.get_command(build_app()).commands
    for name, *arguments in lines:
        commands[name].make_context(name, arguments)


def test_every_configuration_and_variable_is_one_that_the_program_takes(tmp_path, monkeypatch):
    (token := tmp_path / "token").write_text("s3cret")
    text = "".join(path.read_text() for path in (DEPLOY / "Dockerfile", KUBERNETES, UNIT))
    for name, value in re.findall(r"(LSDF_\w+)(?:=|, value: )([^\s}]+)", text):
        monkeypatch.setenv(name, str(token) if name.endswith("_FILE") else value)
    (config_map := tmp_path / "config.yaml").write_text(kubernetes()["ConfigMap"]["data"]["config.yaml"])
    for path in (config_map, DEPLOY / "compose/config.yaml"):
        config = load_config(path)
        assert (config.http.host, config.http.token.get_secret_value()) == ("0.0.0.0", "s3cret")
        assert (config.state_dir.name, config.logging.format) == ("lsdf-stream", "json")
        assert config.http.port == container()["ports"][0]["containerPort"]


def test_the_stack_mounts_files_that_exist_and_publishes_on_loopback_alone():
    for service in yaml.safe_load(COMPOSE.read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        for source in (volume.partition(":")[0] for volume in service["volumes"] if volume.startswith(".")):
            assert (COMPOSE.parent / source).exists()


def test_the_pod_has_room_for_the_grid_that_it_is_sized_for():
    allowed = yaml.safe_load(kubernetes()["ConfigMap"]["data"]["config.yaml"])["limits"]["max_memory_bytes"]
    limit = int(container()["resources"]["limits"]["memory"].removesuffix("Gi")) << 30
    assert bytes_needed(2383, 5792) < allowed < limit


def test_the_sizing_table_follows_the_learner():
    manual = (ROOT / "docs/deploy.md").read_text().replace(",", "")
    sizes = re.findall(r"^\| case.*? \| (\d+) \| (\d+) \| (\d+) \|", manual, re.M)
    assert len(sizes) == 6
    for buses, rows, reserved in (map(int, size) for size in sizes):
        assert reserved == pytest.approx(bytes_needed(buses, rows) / 2**20, rel=0.1)


def test_the_image_tag_is_this_release():
    assert container()["image"] == f"lsdf-stream:{version('lsdf-stream')}"


def test_the_image_installs_the_pinned_versions():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert "--constraint constraints.txt" in dockerfile
    copied = [name for line in re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.M) for name in line.split()]
    assert ".ci/constraints.txt" in copied
    assert {f"!{name}" for name in copied} <= set((DEPLOY / "Dockerfile.dockerignore").read_text().split())


def test_the_service_monitor_finds_the_pods_their_port_and_their_token():
    monitor = yaml.safe_load((DEPLOY / "kubernetes/service-monitor.yaml").read_text())["spec"]
    service, (endpoint,) = kubernetes()["Service"], monitor["endpoints"]
    assert monitor["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert service["metadata"]["labels"][monitor["jobLabel"]] == "lsdf-stream"
    assert endpoint["port"] == service["spec"]["ports"][0]["name"]
    token = "/run/secrets/{name}/{key}".format(**endpoint["authorization"]["credentials"])
    assert {"name": "LSDF_HTTP__TOKEN_FILE", "value": token} in container()["env"]


def test_the_runbook_looks_where_the_unit_and_the_image_keep_their_state():
    folder = re.search(r"LSDF_STATE_DIR=(\S+)", UNIT.read_text())[1].replace("%S", "/var/lib")
    assert f"LSDF_STATE_DIR={folder} " in (DEPLOY / "Dockerfile").read_text()
    assert f"lsdf-stream state {folder}\n" in (ROOT / "docs/runbook.md").read_text()
