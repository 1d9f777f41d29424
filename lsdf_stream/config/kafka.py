"""The sections that say how to reach Kafka and its schema registry."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from lsdf_stream.config.base import Count, Location, Section, comma_separated

if TYPE_CHECKING:
    from lsdf_stream.feed.kafka.log import KafkaLog
    from lsdf_stream.feed.kafka.security import TokenProvider


def _servers(value: Any) -> Any:
    servers = value.split(",") if isinstance(value, str) else value
    if not isinstance(servers, list) or not servers:
        raise ValueError("give host:port, or several with commas between")
    for server in servers:
        host, _, port = str(server).strip().rpartition(":")
        if not host or "/" in host or "@" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError("each server must read host:port, with no scheme")
    return ",".join(server.strip() for server in servers)


def _url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
        raise ValueError("the address must start with http:// or https://, and hold no password")
    return url


def _known_properties(given: Mapping[str, str]) -> Mapping[str, str]:
    from lsdf_stream.feed.kafka.properties import typed_properties

    typed_properties(given)
    return given


TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
Url = Annotated[str, AfterValidator(_url)]


class KafkaConfig(Section):
    bootstrap_servers: Annotated[str, BeforeValidator(_servers)] = "localhost:9092"
    group_id: Annotated[str, Field(min_length=1)] = "lsdf-stream"
    snapshots_topic: TopicName = "lsdf.snapshots"
    extra_input_topics: Annotated[tuple[TopicName, ...], BeforeValidator(comma_separated)] = ()
    factors_topic: TopicName = "lsdf.factors"
    events_topic: TopicName = "lsdf.events"
    dead_letter_topic: TopicName = "lsdf.dead-letters"
    partitions: Count = 1
    replication_factor: Annotated[int, Field(gt=0, lt=1 << 15)] | None = None
    timeout_seconds: Annotated[float, Field(ge=1, le=300)] = 10
    session_timeout_seconds: Annotated[float, Field(ge=1, le=1800)] = 15
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Location | None = None
    oauth_token_url: Url | None = None
    oauth_scope: str | None = None
    oauth_token_file: Location | None = None
    oauth_extensions: Mapping[str, str] = {}
    tls_ca: Location | None = None
    tls_certificate: Location | None = None
    tls_key: Location | None = None
    tls_key_password: SecretStr | None = None
    tls_key_password_file: Location | None = None
    properties: Annotated[Mapping[str, str], AfterValidator(_known_properties)] = {}

    @property
    def input_topics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.snapshots_topic, *self.extra_input_topics)))

    @model_validator(mode="after")
    def _check(self) -> Self:
        outputs = {self.factors_topic, self.events_topic, self.dead_letter_topic}
        if len(outputs | {self.snapshots_topic}) < 4:
            raise ValueError("the four topics need four different names")
        if outputs.intersection(self.extra_input_topics):
            raise ValueError("extra_input_topics names a topic that the service writes")
        self._read_secret("password")
        self._read_secret("tls_key_password")
        self._need_both("tls_certificate", "tls_key")
        if "SSL" not in self.security_protocol and (self.tls_ca or self.tls_certificate):
            raise ValueError("tls_ca and tls_certificate need security_protocol SSL or SASL_SSL")
        self._check_oauth()
        self._check_sasl()
        return self

    def _check_oauth(self) -> None:
        if self.sasl_mechanism != "OAUTHBEARER":
            if self.oauth_token_url or self.oauth_token_file or self.oauth_scope or self.oauth_extensions:
                raise ValueError("the oauth keys need sasl_mechanism OAUTHBEARER")
        elif (self.oauth_token_url is None) == (self.oauth_token_file is None):
            raise ValueError("OAUTHBEARER needs either oauth_token_url or oauth_token_file")

    def _check_sasl(self) -> None:
        protocol = self.security_protocol
        for key in ("sasl_mechanism", *(() if self.oauth_token_file else ("username", "password"))):
            if "SASL" in protocol and getattr(self, key) is None:
                raise ValueError(f"security_protocol {protocol} needs {key}")
            if "SASL" not in protocol and getattr(self, key) is not None:
                raise ValueError(f"{key} needs security_protocol SASL_SSL or SASL_PLAINTEXT")

    def connect(self) -> "KafkaLog":
        """Open a connection, to be used in a `with` statement. Raises BrokerError if there is none."""
        from lsdf_stream.feed.kafka.clients import Clients
        from lsdf_stream.feed.kafka.log import KafkaLog
        from lsdf_stream.feed.kafka.properties import typed_properties
        from lsdf_stream.feed.kafka.security import tls_context

        options: dict[str, Any] = {
            "bootstrap_servers": self.bootstrap_servers,
            "security_protocol": self.security_protocol,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password and self.password.get_secret_value(),
        }
        if "SSL" in self.security_protocol:
            password = self.tls_key_password.get_secret_value() if self.tls_key_password else ""
            options["ssl_context"] = tls_context(self.tls_ca, self.tls_certificate, self.tls_key, password)
        if self.sasl_mechanism == "OAUTHBEARER":
            options["sasl_oauth_token_provider"] = self._token_provider()
        clients = Clients(options, typed_properties(self.properties), self.timeout_seconds)
        return KafkaLog(clients, self.session_timeout_seconds, self.replication_factor)

    def _token_provider(self) -> "TokenProvider":
        from lsdf_stream.feed.kafka.security import TokenProvider, token_from_file, token_from_server

        if self.oauth_token_url and self.username and self.password:
            client = self.oauth_token_url, self.username, self.password.get_secret_value()
            obtain = partial(token_from_server, *client, self.oauth_scope, self.timeout_seconds / 4)
        else:
            assert self.oauth_token_file is not None
            obtain = partial(token_from_file, self.oauth_token_file)
        return TokenProvider(obtain, self.oauth_extensions)


class SchemaRegistryConfig(Section):
    url: Url | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Location | None = None
    tls_ca: Location | None = None
    schemas: Mapping[Annotated[int, Field(ge=0)], Location] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._read_secret("password")
        self._need_both("username", "password")
        if self.url is None and (self.username or self.tls_ca):
            raise ValueError("username and tls_ca need url")
        return self
