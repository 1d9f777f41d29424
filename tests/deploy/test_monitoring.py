import json
import re
import subprocess

import pytest
import yaml

from lsdf_stream.config import Config
from lsdf_stream.feed.log import Message
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.study.changes import Change
from lsdf_stream.study.simulation import Scenario, simulate
from tests.support.prometheus import PROMETHEUS, TOKEN, prometheus
from tests.support.web import CASE, ROOT, eventually, rated_case, require_tool, running, served

pytestmark = pytest.mark.prometheus

RULES = yaml.safe_load((PROMETHEUS / "alerts.yaml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/lsdf-stream.json").read_text())


def promtool(*arguments, given=None):
    command = [require_tool("promtool", "prometheus"), *arguments]
    result = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr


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
    grids = {"north": {"network": rated_case(tmp_path)}}
    config = Config(state_dir=tmp_path / "state", checkpoint_seconds=0.2, grids=grids)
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
        eventually(lambda: query("lsdf_outage_loading_ratio"))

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
