import re
from dataclasses import asdict

import pytest
import yaml

from lsdf_stream.config import Config, load_config
from lsdf_stream.errors import InputError
from tests.support.service import ROOT

SECRETS = {"kafka.password", "kafka.tls_key_password", "http.token", "schema_registry.password"}


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "config.yaml").write_text(text, encoding)
        return load_config(tmp_path / "config.yaml")

    return load


def keys_of(tree):
    inner = {
        f"{name}.{key}" for name, section in tree.items() if isinstance(section, dict) for key in section
    }
    return inner | set(tree)


def test_the_commented_file_shows_every_key_with_its_default():
    shipped = load_config(ROOT / "config.yaml")
    assert shipped == Config(state_dir=ROOT / "state")
    everything = {**shipped.model_dump(), "tags": asdict(shipped.tags)}
    assert keys_of(yaml.safe_load((ROOT / "config.yaml").read_text())) == keys_of(everything) - SECRETS


def test_the_documented_examples_load(load, monkeypatch):
    for name in ("configuration", "operations", "feed"):
        examples = re.findall(r"```yaml\n(.*?)```", (ROOT / f"docs/{name}.md").read_text(), re.DOTALL)
        assert examples
        for example in examples:
            assert load(example) != load("")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_stay_as_typed_and_paths_start_beside_the_file(load, tmp_path, encoding):
    config = load("grids:\n  NO: {network: Süd.csv, monitored_branches: [007, 7]}\n", encoding)
    assert config.settings("NO").monitored_branches == ("007", "7")
    assert config.grids["NO"].network == tmp_path / "Süd.csv"
    assert config.state_dir == tmp_path / "state"


def test_the_anchored_method_needs_no_network(load):
    assert load("grids: {a: {method: anchored}}").settings("a").method == "anchored"


def test_outages_are_single_branches_or_lists_that_trip_together(load):
    assert load("grids: {a: {outages: [7, [007, L2]]}}").grids["a"].outages == ("7", ("007", "L2"))


def test_variables_override_the_file(load, monkeypatch):
    monkeypatch.setenv("LSDF_SOLVE__EVERY_SNAPSHOTS", "7")
    monkeypatch.setenv("LSDF_GRIDS__NORTH__MONITORED_BRANCHES", "L1, L2")
    monkeypatch.setenv("LSDF_STREAM_PORT", "set by Kubernetes")
    settings = load("solve: {every_snapshots: 5}\ngrids:\n  North: {method: plain}").settings("North")
    assert (settings.every_snapshots, settings.monitored_branches) == (7, ("L1", "L2"))
    monkeypatch.setenv("LSDF_SOLVE__EVERY_SNAPSHOT", "7")
    with pytest.raises(InputError, match=r"LSDF_SOLVE__EVERY_SNAPSHOT: .*is it every_snapshots"):
        load("")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kafka:\n  bootstrap_server: a:1", r"line 2: kafka.bootstrap_server: .*is it bootstrap_servers"),
        ("tags:\n  grace_second: 1", r"line 2: tags.grace_second: .*is it grace_seconds"),
        ("grids:\n  a:\n    netwrk: x", r"line 3: grids.a.netwrk: .*is it network"),
        ("solve:\n  every_seconds: -1", r"line 2: solve.every_seconds: .*greater than 0"),
        ("solve:\n  every_seconds: .nan", "solve.every_seconds"),
        ("solve: 5", "solve: this is a section"),
        ("limits: {max_grids: 0}", "max_grids must be at least 1"),
        ("kafka: {bootstrap_servers: 'http://a:1'}", "host:port"),
        ("kafka: {events_topic: lsdf.factors}", "four different names"),
        ("kafka: {security_protocol: SASL_SSL}", "needs sasl_mechanism"),
        ("kafka: {tls_ca: ca.pem}", "need security_protocol SSL"),
        ("kafka: {extra_input_topics: [lsdf.events]}", "a topic that the service writes"),
        ("kafka: {properties: {client.rak: a}}", r"no property client.rak \(is it client_rack"),
        ("kafka: {properties: {acks: 1}}", "acks is set by lsdf-stream"),
        ("kafka: {properties: {ssl.check.hostname: false}}", "set by lsdf-stream"),
        ("kafka: {properties: {linger.ms: soon}}", "must be a whole number"),
        ("kafka: {oauth_token_file: a}", "need sasl_mechanism OAUTHBEARER"),
        ("kafka: {security_protocol: SASL_SSL, sasl_mechanism: OAUTHBEARER}", "needs either"),
        ("schema_registry: {url: 'registry:8081'}", "must start with http"),
        ("schema_registry: {url: 'http://a', username: b}", "go together"),
        ("tags: {timezone: Mars/Base}", "Mars/Base"),
        ("tags: {tag_map: a.csv}", "needs tags.grid"),
        ("files: {encoding: klingon}", "files.encoding"),
        ("http: {token_file: absent}", "absent cannot be read"),
        ("state_dir: a\nstate_dir: b", "set twice"),
    ],
)
def test_a_bad_setting_is_refused_by_name(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_secret_comes_from_a_file_and_is_never_shown(load, tmp_path):
    (tmp_path / "token").write_text("hunter2\r\n")
    config = load("http: {token_file: token}")
    assert config.http.token.get_secret_value() == "hunter2"
    assert "hunter2" not in repr(config) + config.model_dump_json()
    for text in ("kafka: {password: hunter2}", "kafka: {pasword: hunter2}", "kafka: {password: 'hunter2"):
        with pytest.raises(InputError) as caught:
            load(text)
        assert "hunter2" not in str(caught.value)
