import json
import re
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest
import yaml

from lsdf_stream.config import Config
from lsdf_stream.feed.log import Message
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.study.changes import Change
from lsdf_stream.study.simulation import Scenario, simulate
from tests.support.kafka_broker import free_port
from tests.support.web import CASE, ROOT, eventually, require_tool, running, served

pytestmark = pytest.mark.prometheus

PROMETHEUS = ROOT / "deploy/prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yaml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/lsdf-stream.json").read_text())
TOKEN = "s3cret"


def promtool(*arguments, given=None):
    command = [require_tool("promtool", "prometheus"), *arguments]
    result = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


@contextmanager
def prometheus(folder, address):
    """A real Prometheus with the shipped configuration, pointed at `address`. Yields a query function."""
    config = yaml.safe_load((PROMETHEUS / "prometheus.yaml").read_text())
    config["global"] = {"scrape_interval": "250ms"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    targets = [{"targets": [address.removeprefix("http://")]}]
    config["scrape_configs"][0].update(static_configs=targets, authorization={"credentials": TOKEN})
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
    listening = f"127.0.0.1:{free_port()}"

    def query(expression):
        with suppress(httpx.TransportError):
            response = httpx.get(f"http://{listening}/api/v1/query", params={"query": expression})
            if response.status_code != 503:
                return response.raise_for_status().json()["data"]["result"]
        return None

    command = [require_tool("prometheus", "prometheus"), "--config.file=prometheus.yaml"]
    options = ["--storage.tsdb.path=data", f"--web.listen-address={listening}", "--log.level=error"]
    with subprocess.Popen(command + options, cwd=folder) as process:
        try:
            yield query
        finally:
            process.kill()


def test_the_rules_pass_their_unit_tests():
    promtool("check", "config", PROMETHEUS / "prometheus.yaml")
    promtool("test", "rules", PROMETHEUS / "alerts.test.yaml")


def test_every_alert_has_a_runbook_entry_and_a_test_in_which_it_fires():
    entries = re.findall(r"^## (Lsdf\w+)", (ROOT / "docs/runbook.md").read_text(), re.M)
    assert entries == [rule["alert"] for rule in RULES]
    assert [rule["annotations"]["runbook"] for rule in RULES] == [
        f"docs/runbook.md#{e.lower()}" for e in entries
    ]
    tests = yaml.safe_load((PROMETHEUS / "alerts.test.yaml").read_text())["tests"]
    fired = {check["alertname"] for test in tests for check in test["alert_rule_test"] if check["exp_alerts"]}
    assert fired == set(entries)


def test_prometheus_scrapes_the_service_and_answers_every_query_of_the_dashboard_and_the_alerts(tmp_path):
    changes = (Change(300, "open", ("4",)), Change(450, "freeze", ("flow_from/1",)))
    snapshots = simulate(CASE, 600, Scenario(changes=changes, announce=("closed",))).measured
    config = Config(state_dir=tmp_path / "state", checkpoint_seconds=0.2, grids={"north": {"network": CASE}})
    log = MemoryLog()
    with (
        running(config, lambda: log) as service,
        served(service.board, token=TOKEN) as http,
        prometheus(tmp_path, http.address) as query,
    ):
        send_snapshots(log, config.kafka, "north", [snapshots[:250]])
        eventually(lambda: query('lsdf_snapshots_learned_total{grid="north"} == 250'))
        send_snapshots(log, config.kafka, "north", [snapshots[250:]])
        log.append([Message(config.kafka.snapshots_topic, None, b"not a snapshot")])
        eventually(lambda: query('lsdf_snapshots_rejected_total{reason="malformed"} == 1'))
        eventually(lambda: query("lsdf_meter_fault and on () lsdf_checkpoint_age_seconds"))

        promtool(
            "check", "metrics", given=http.get("/metrics", headers={"Authorization": f"Bearer {TOKEN}"}).text
        )
        grids = DASHBOARD["templating"]["list"][1]["query"]
        series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", grids).groups()
        assert {found["metric"][label] for found in query(series)} == {"north"}
        shown = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
        for expression in (target["expr"] for target in shown + DASHBOARD["annotations"]["list"]):
            assert query(expression.replace("$grid", "north").replace("$__rate_interval", "5m")), expression
        for selector in re.findall(
            r"\b(?:lsdf_\w+|up\b)(?:{.*?})?", " ".join(rule["expr"] for rule in RULES)
        ):
            assert query(selector), selector
