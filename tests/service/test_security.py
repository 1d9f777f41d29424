"""TLS and SASL against Apache Kafka."""

import json

import pytest
import trustme
from cryptography.hazmat.primitives import serialization
from kafka import KafkaAdminClient
from kafka.admin import UserScramCredentialUpsertion

from lsdf_stream.config import KafkaConfig
from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import BrokerError
from tests.support.kafka_broker import Broker
from tests.support.kafka_fixtures import fresh_names, require_kafka
from tests.support.service import Driver, Instance, mesh, retrying, write_config

pytestmark = pytest.mark.kafka

PASSWORD = "correct-horse-7"
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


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
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys / "own-server.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": keys / "own-ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.sasl.sasl.enabled.mechanisms": ",".join(MECHANISMS),
        "listener.name.sasl.plain.sasl.jaas.config": (
            f'{modules}.plain.PlainLoginModule required user_lsdf="{PASSWORD}";'
        ),
        **{f"listener.name.sasl.{name.lower()}.sasl.jaas.config": scram for name in MECHANISMS[1:]},
    }
    with Broker(keys / "kafka", listeners={"MUTUAL": "SSL", "SASL": "SASL_SSL"}, settings=settings) as broker:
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
    logging = {"level": "debug", "format": "json"}
    config = write_config(tmp_path, kafka=access("PLAIN", password=None, timeout_seconds=3), logging=logging)
    for password, expected in ((PASSWORD, "owns partitions"), (f"not-{PASSWORD}", "cannot connect")):
        with Instance(config, password, LSDF_KAFKA__PASSWORD=password) as instance:
            instance.until(lambda words=expected, own=instance: words in own.output.read_text())
            pages = [instance.get(route) for route in ("/readyz", "/healthz", "/metrics", "/v1/grids", "/")]
            instance.stop()
        log = instance.output.read_text()
        assert all(status for status, _ in pages)
        assert PASSWORD not in log + str(pages)
        assert all({"time", "level", "message"} <= json.loads(line).keys() for line in log.splitlines())
