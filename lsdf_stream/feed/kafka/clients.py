"""Starting kafka-python's clients, also while some of the bootstrap servers are silent."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from kafka import KafkaConsumer, errors
from kafka.net import KafkaNetClient
from kafka.protocol.metadata import MetadataRequest

from lsdf_stream.feed.kafka.causes import explain
from lsdf_stream.feed.log import BrokerError, RefusedError

_ASK_AGAIN_SECONDS = 0.25
_SHORTEST_ATTEMPT_SECONDS = 3.0
_REFUSED_LOGIN = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError, BrokerError)


class Started(NamedTuple):
    """A client, and the sockets and thread under it, which it leaves open when its own `close` fails."""

    client: Any
    network: Any


class Clients:
    """
    Attributes:
        timeout: seconds for a whole operation.
        attempt: seconds for one small exchange with one broker, so that another can still be asked.
        brokers: the most that have been up at once, as far as we have seen.
        delays: how many writes and commits have taken longer than that.
    """

    def __init__(self, options: Mapping[str, Any], properties: Mapping[str, Any], timeout: float) -> None:
        self.timeout = timeout
        self.attempt = min(timeout, max(timeout / 3, _SHORTEST_ATTEMPT_SECONDS))
        self.delays = self.brokers = 0
        self._properties = properties
        self._options = {
            **options,
            "client_id": "lsdf-stream",
            "bootstrap_timeout_ms": int(self.attempt * 1000),
            "request_timeout_ms": int(timeout * 1000),
            "reconnect_backoff_max_ms": 1000,
        }

    def error(self, action: str, cause: str | BaseException, right: str = "Describe") -> BrokerError:
        words, refusal = (cause, None) if isinstance(cause, str) else explain(cause, right)
        sentence = f"cannot {action} Kafka at {self._options['bootstrap_servers']}: {words}"
        return RefusedError(sentence, refusal) if refusal else BrokerError(sentence)

    @contextmanager
    def trying(self, action: str, right: str = "Describe") -> Iterator[None]:
        """Whatever the library raises must not end the process."""
        try:
            yield
        except BrokerError:
            raise
        except Exception as error:
            raise self.error(action, error, right) from error

    @contextmanager
    def timing(self) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        finally:
            self.delays += time.monotonic() - started > self.attempt

    def consumer(self, **options: Any) -> Started:
        fixed = {"allow_auto_create_topics": False, "enable_auto_commit": False, "metrics_enabled": False}
        return self.start(KafkaConsumer, auto_offset_reset="earliest", **fixed, **options)

    def start(self, kind: Any, **options: Any) -> Started:
        """The library would give one random server the whole deadline, so it gets one that answers."""
        passed = {name: value for name, value in self._properties.items() if name in kind.DEFAULT_CONFIG}
        if "group_id" not in options:
            passed.pop("group_instance_id", None)
        networks: list[Any] = []

        def network(**settings: Any) -> Any:
            networks.append(self._network(settings))
            return networks[-1]

        deadline = time.monotonic() + self.timeout
        while True:
            with self.trying("connect to"):
                own = {"bootstrap_servers": self._first_to_answer(deadline), "kafka_client": network}
                try:
                    return Started(kind(**self._options | options | passed | own), networks[-1])
                except Exception as error:
                    if networks:
                        networks.pop().close()
                    if not isinstance(error, errors.KafkaTimeoutError) or time.monotonic() > deadline:
                        raise

    def _network(self, settings: Mapping[str, Any]) -> Any:
        setup = {"socket_connection_setup_timeout_ms": self.attempt * 1000}
        return KafkaNetClient(**{**settings, **setup})

    def _first_to_answer(self, deadline: float) -> str:
        """Ask all bootstrap servers at once. This also shows why one refuses, which a client only logs."""
        with closing(self._network({**self._options, **self._properties})) as network:
            servers = network.cluster.bootstrap_brokers()
            asked: dict[str, Any] = {}
            failures: list[Exception] = []
            ask_at = 0.0
            while (now := time.monotonic()) < deadline:
                if now >= ask_at:
                    ask_at = now + _ASK_AGAIN_SECONDS
                    for node in {server.node_id for server in servers} - asked.keys():
                        asked[node] = network.send(node, MetadataRequest(topics=[]))
                network.poll(timeout_ms=50)
                for server in servers:
                    if (answer := asked.get(server.node_id)) and answer.is_done:
                        if answer.succeeded():
                            self.brokers = max(self.brokers, len(answer.value.brokers))
                            host = f"[{server.host}]" if ":" in server.host else server.host
                            return f"{host}:{server.port}"
                        failures.append(asked.pop(server.node_id).exception)
                if refusals := [failure for failure in failures if isinstance(failure, _REFUSED_LOGIN)]:
                    raise self.error("connect to", str(refusals[0]))
        raise self.error("connect to", _most_telling(failures))


def _most_telling(failures: list[Exception]) -> str:
    causes = [str(failure) for failure in failures if not isinstance(failure, errors.NodeNotReadyError)]
    first = next(iter(causes), "no server answers")
    hung_up = "disconnected" in first or "reset by peer" in first
    usual = "it hangs up; check kafka.security_protocol and the credentials" if hung_up else first
    return next((cause for cause in causes if "SSL" in cause), usual)
