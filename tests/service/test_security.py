"""TLS, SASL and ACLs against Apache Kafka."""

import json
import logging
import time
from types import SimpleNamespace
from urllib.parse import parse_qs

import pytest
import trustme
from cryptography.hazmat.primitives import serialization
from joserfc import jwt
from joserfc.jwk import RSAKey
from kafka import KafkaAdminClient
from kafka.admin import UserScramCredentialUpsertion

from lsdf_stream.client import Client, NoFactorsError
from lsdf_stream.config import KafkaConfig
from lsdf_stream.errors import InputError
from lsdf_stream.feed.http import basic
from lsdf_stream.feed.kafka.security import Token, TokenProvider
from lsdf_stream.feed.log import BrokerError, Message
from tests.support.kafka_admin import Administrator
from tests.support.kafka_broker import Broker
from tests.support.kafka_fixtures import fresh_names, require_kafka
from tests.support.prometheus import TOKEN, prometheus
from tests.support.service import Driver, Instance, mesh, retrying, until, write_config
from tests.support.service_mocks import answering
from tests.support.web import served

pytestmark = pytest.mark.kafka

PASSWORD = "correct-horse-7"
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
SIGNING_KEY = RSAKey.generate_key(parameters={"kid": "one", "alg": "RS256"})


def pkcs8(certificate, password=None):
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    secrecy = (
        serialization.BestAvailableEncryption(password.encode()) if password else serialization.NoEncryption()
    )
    return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, secrecy)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("own", "other"):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / f"{name}-ca.pem")
        client, server = authority.issue_cert("client.example"), authority.issue_cert("127.0.0.1")
        client.cert_chain_pems[0].write_to_path(folder / f"{name}-client.pem")
        (folder / f"{name}-client.key").write_bytes(pkcs8(client, PASSWORD))
        (folder / f"{name}-server.pem").write_bytes(pkcs8(server) + server.cert_chain_pems[0].bytes())
    return folder


@pytest.fixture(scope="module")
def broker(keys):
    require_kafka()
    modules = "org.apache.kafka.common.security"
    scram = f"{modules}.scram.ScramLoginModule required;"
    jwks = keys / "jwks.json"
    jwks.write_text(json.dumps({"keys": [SIGNING_KEY.as_dict(private=False)]}))
    oauth, bearer = "listener.name.sasl.oauthbearer.sasl", f"{modules}.oauthbearer.OAuthBearer"
    settings = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:lsdf;User:client",
        "ssl.principal.mapping.rules": "RULE:.+/client/",
        "group.min.session.timeout.ms": 6000,
        "sasl.oauthbearer.jwks.endpoint.url": f"file:{jwks}",
        "sasl.oauthbearer.expected.audience": "kafka",
        "sasl.oauthbearer.expected.issuer": "tests",
        "listener.name.sasl.oauthbearer.connections.max.reauth.ms": 3_600_000,
        f"{oauth}.jaas.config": (f"{bearer}LoginModule required unsecuredLoginStringClaim_sub=b;"),
        f"{oauth}.server.callback.handler.class": f"{bearer}ValidatorCallbackHandler",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys / "own-server.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": keys / "own-ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.sasl.sasl.enabled.mechanisms": ",".join((*MECHANISMS, "OAUTHBEARER")),
        "listener.name.sasl.plain.sasl.jaas.config": (
            f'{modules}.plain.PlainLoginModule required user_lsdf="{PASSWORD}" user_limited="{PASSWORD}";'
        ),
        **{f"listener.name.sasl.{name.lower()}.sasl.jaas.config": scram for name in MECHANISMS[1:]},
    }
    broker = Broker(keys / "kafka", listeners={"MUTUAL": "SSL", "SASL": "SASL_SSL"}, settings=settings)
    broker.java_options.append(f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=file:{jwks}")
    with broker:
        admin = KafkaAdminClient(bootstrap_servers=broker.address)
        for name in MECHANISMS[1:]:
            admin.alter_user_scram_credentials([UserScramCredentialUpsertion("lsdf", name, PASSWORD)])
        admin.close()
        yield broker


@pytest.fixture
def access(broker, keys):
    def access(way, **changes):
        if way in MECHANISMS:
            own = {
                "security_protocol": "SASL_SSL",
                "sasl_mechanism": way,
                "username": "lsdf",
                "password": PASSWORD,
            }
        else:
            pair = {"tls_certificate": keys / f"{way}-client.pem", "tls_key": keys / f"{way}-client.key"}
            own = {"security_protocol": "SSL", **(pair | {"tls_key_password": PASSWORD} if way else {})}
        names = fresh_names(broker.address_of("SASL" if way in MECHANISMS else "MUTUAL"))
        return names | own | {"tls_ca": keys / "own-ca.pem"} | changes

    return access


@pytest.mark.parametrize("way", [*MECHANISMS, "own"])
def test_snapshots_become_factors_over_each_kind_of_authentication(access, way, tmp_path):
    kafka = access(way)
    with (
        retrying(KafkaConfig(**kafka).connect) as log,
        Driver(tmp_path, log, kafka=kafka).running() as driver,
    ):
        driver.send(mesh(100))
        driver.until(lambda: driver.view() and driver.view().factors and driver.view().on_feed)
        assert driver.newest().factors.snapshots == 100


@pytest.mark.parametrize(
    ("way", "changes", "cause"),
    [
        ("PLAIN", {"password": "wrong"}, "Authentication failed"),
        ("SCRAM-SHA-512", {"password": "wrong"}, "Authentication failed"),
        ("PLAIN", {"tls_ca": None}, "certificate verify failed"),
        ("other", {}, "alert"),
        (None, {}, "alert"),
    ],
)
def test_a_refusal_names_the_broker_and_the_cause(access, way, changes, cause):
    kafka = KafkaConfig(**access(way, timeout_seconds=3, **changes))
    with pytest.raises(BrokerError, match=f"{kafka.bootstrap_servers}: .*({cause}|and the credentials)"):
        kafka.connect()


def test_a_certificate_for_another_name_is_refused(access, broker):
    servers = f"localhost:{broker.ports['SASL']}"
    with pytest.raises(BrokerError, match="Hostname mismatch"):
        KafkaConfig(**access("PLAIN", bootstrap_servers=servers, timeout_seconds=3)).connect()


def test_a_wrong_key_password_is_named_without_being_shown(access):
    with pytest.raises(InputError, match="tls_key_password") as caught:
        KafkaConfig(**access("own", tls_key_password="hunter2")).connect()
    assert "hunter2" not in str(caught.value)


def test_no_password_reaches_the_json_log_or_a_route(access, tmp_path):
    logs = {"level": "debug", "format": "json"}
    config = write_config(tmp_path, kafka=access("PLAIN", password=None, timeout_seconds=3), logging=logs)
    for password, expected in ((PASSWORD, "owns partitions"), (f"not-{PASSWORD}", "cannot connect")):
        with Instance(config, password, LSDF_KAFKA__PASSWORD=password) as instance:
            instance.until(lambda words=expected, own=instance: words in own.output.read_text())
            pages = [instance.get(route) for route in ("/readyz", "/healthz", "/metrics", "/v1/grids", "/")]
            instance.stop()
        log = instance.output.read_text()
        assert all(status for status, _ in pages)
        assert PASSWORD not in log + str(pages)
        assert all({"time", "level", "message"} <= json.loads(line).keys() for line in log.splitlines())


def signed(seconds, key=SIGNING_KEY):
    now = int(time.time())
    claims = {"sub": "lsdf", "aud": "kafka", "iss": "tests", "iat": now, "exp": now + seconds}
    return jwt.encode({"alg": "RS256", "kid": "one"}, claims, key)


def test_oauth_tokens_are_fetched_and_renewed_while_the_service_runs(access, tmp_path):
    issued = []

    def issue(_, authorization, body):
        form = {"grant_type": ["client_credentials"], "scope": ["grid data"]}
        if (authorization, parse_qs(body)) != (basic("lsdf", PASSWORD), form):
            return 401, {"error": "invalid_client"}
        issued.append(time.time())
        return 200, {"access_token": signed(6), "expires_in": 6}

    with answering(issue) as url:
        kafka = access("PLAIN", sasl_mechanism="OAUTHBEARER", oauth_token_url=url, oauth_scope="grid data")
        with pytest.raises(BrokerError, match=r"oauth_token_url .* gives no token: it answers 401"):
            KafkaConfig(**kafka | {"password": "wrong"}).connect()
        with KafkaConfig(**kafka).connect() as log, Driver(tmp_path, log, kafka=kafka).running() as driver:
            driver.settle()
            driver.until(lambda: issued[-1] > issued[0] + 7)
            retrying(lambda: driver.send(mesh(100)))
            assert driver.until(lambda: retrying(driver.newest)).factors


def test_a_token_file_is_read_at_each_connection_and_a_forged_token_is_refused(access, tmp_path):
    own = {"sasl_mechanism": "OAUTHBEARER", "username": None, "password": None}
    kafka = KafkaConfig(**access("PLAIN", oauth_token_file=tmp_path / "token", **own))
    kafka.oauth_token_file.write_text(signed(600, RSAKey.generate_key()))
    with pytest.raises(BrokerError, match=r"Authentication|and the credentials"):
        kafka.connect()
    kafka.oauth_token_file.write_text(signed(600) + "\n")
    with kafka.connect() as log:
        assert log.describe(kafka.factors_topic) is None


def test_a_token_is_used_to_its_end_while_its_server_is_down(monkeypatch):
    tokens, now = [Token("first", 100)], [0]

    def obtain():
        if not tokens:
            raise BrokerError("down")
        return tokens.pop()

    monkeypatch.setattr("lsdf_stream.feed.kafka.security.time", SimpleNamespace(monotonic=lambda: now[0]))
    provider = TokenProvider(obtain, {})
    for now[0] in (0, 10, 99):
        assert provider.token() == "first"
    now[0] = 101
    with pytest.raises(BrokerError, match="down"):
        provider.token()


def test_a_session_timeout_below_the_brokers_minimum_is_named(access, tmp_path):
    kafka = access("PLAIN", session_timeout_seconds=2)
    with Driver(tmp_path, object(), kafka=kafka).running() as driver:
        assert "session_timeout_seconds must lie between the broker's group.min" in driver.problem("group")


@pytest.fixture
def admin(broker):
    return Administrator(broker.address)


@pytest.fixture
def limited(access, admin, tmp_path):
    """A service with exactly the rights that the manual lists, on topics that an administrator has made."""
    kafka = access("PLAIN")
    names = KafkaConfig(**kafka)
    admin.allow("limited", "group", names.group_id, "read")
    for topic, rights in (
        (names.snapshots_topic, ["read"]),
        (names.factors_topic, ["read", "write"]),
        (names.events_topic, ["write"]),
        (names.dead_letter_topic, ["write"]),
    ):
        admin.create(topic)
        admin.allow("limited", "topic", topic, *rights)
    with names.connect() as log:
        yield Driver(tmp_path, log, kafka=kafka | {"username": "limited"})


def test_a_client_without_an_acl_is_told_which_it_lacks(access, admin):
    kafka = access("PLAIN", username="limited")
    admin.create(topic := kafka["factors_topic"])
    with KafkaConfig(**kafka | {"username": "lsdf"}).connect() as log:
        log.append([Message(topic, b"any", b"record")])
    for right in ("Describe", "Read"):
        lacking = pytest.raises(NoFactorsError, match=f"{topic}.*no ACL gives this user {right} on the topic")
        with Client.kafka(**kafka) as client, lacking:
            client.newest("north")
        admin.allow("limited", "topic", topic, right)


def test_without_the_right_to_write_them_dead_letters_are_counted_and_dropped(limited, admin, caplog):
    names = limited.config.kafka
    with (
        caplog.at_level(logging.INFO, "lsdf_stream"),
        admin.denying("limited", "topic", names.dead_letter_topic, "write"),
        limited.running(),
    ):
        limited.log.append([Message(names.snapshots_topic, b"north", b"?")] * 3)
        limited.send(mesh(100))
        limited.settle()
    health = limited.board.health()
    assert (health.dropped_records, health.dead_letters, limited.newest().factors.snapshots) == (3, 0, 100)
    assert "no ACL gives this user Write" in health.notices[0]
    assert limited.events("solve")
    assert caplog.text.count("needs the right DescribeConfigs") == 4


@pytest.mark.prometheus
def test_a_stall_shows_in_the_verdict_the_log_and_the_alerts_until_it_ends(limited, admin, tmp_path, caplog):
    def alerts():
        return {found["metric"]["alertname"] for found in query("ALERTS") or ()}

    expected = {"LsdfNotReady", "LsdfPublishBacklog"}
    with (
        caplog.at_level(logging.INFO, "lsdf_stream"),
        limited.running(),
        served(limited.board, token=TOKEN) as http,
        prometheus(tmp_path, http.address) as query,
    ):
        limited.settle()
        with admin.denying("limited", "topic", limited.config.kafka.factors_topic, "write"):
            limited.send(mesh(100))
            assert "no ACL gives this user Write" in limited.problem("publishing")
            limited.until(lambda: limited.board.health().broker_failures >= 3)
            until(lambda: expected <= alerts(), "the alerts")
            assert "Publishing is held up" in limited.verdict().reasons[0]
            assert "publishing problem is over" not in caplog.text
        limited.settle()
        until(lambda: query("lsdf_ready == 1") and not expected & alerts(), "the alerts to end")
        assert limited.verdict().state == "trusted"
    assert caplog.text.count("publishing problem is over") == 1
    assert limited.newest().factors.snapshots == 100
