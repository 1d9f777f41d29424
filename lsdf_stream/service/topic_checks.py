"""Settings of the topics that put snapshots, factors or events at risk."""

import logging
import time
from collections.abc import Iterator

from lsdf_stream.config import Config
from lsdf_stream.feed.log import BrokerError, Log, TopicSettings, ensure_topic
from lsdf_stream.service.board import Board

CHECK_SECONDS = 300.0
_RETRY_SECONDS = 10.0
# After a crash, reading may go on from the older of the two checkpoints that are kept.
_CHECKPOINTS_RETAINED = 3

_log = logging.getLogger(__name__)


class TopicChecks:
    """Looks at start and then every few minutes, so a warning ends when its cause is mended."""

    def __init__(self, config: Config, board: Board) -> None:
        self._config, self._board = config, board
        self._check_at = 0.0
        self._warnings: dict[str, list[str]] = {}
        self._unchecked: dict[str, str] = {}

    def run_if_due(self, log: Log) -> None:
        """Also creates the topics for events and dead letters. A failure shows when a topic is used."""
        if time.monotonic() < self._check_at:
            return
        kafka, checked = self._config.kafka, {}
        topics = (*kafka.input_topics, kafka.factors_topic, kafka.events_topic, kafka.dead_letter_topic)
        for topic in topics:
            try:
                checked[topic] = self._check(log, topic)
            except BrokerError as error:
                self._say_unchecked(topic, str(error))
        self._check_at = time.monotonic() + (CHECK_SECONDS if len(checked) == len(topics) else _RETRY_SECONDS)
        self._warnings |= checked
        warnings = tuple(dict.fromkeys(one for own in self._warnings.values() for one in own))
        for warning in warnings:
            if warning not in self._board.health().topic_warnings:
                self._board.notice(warning)
        self._board.report(topic_warnings=warnings)

    def _say_unchecked(self, topic: str, cause: str) -> None:
        if self._unchecked.get(topic) != cause:
            self._unchecked[topic] = cause
            _log.info("The settings of topic %s are not checked: %s.", topic, cause)

    def _check(self, log: Log, name: str) -> list[str]:
        kafka = self._config.kafka
        ours_to_make = name in (kafka.events_topic, kafka.dead_letter_topic)
        topic = ensure_topic(log, name) if ours_to_make else log.describe(name, need=())
        if topic is None:
            raise BrokerError(f"there is no topic {name} yet")
        settings = log.settings(name)
        if not settings.values:
            self._say_unchecked(name, "that needs the right DescribeConfigs")
        risks = (*_replication(settings), *(self._cleanup(name, settings) if settings.values else ()))
        warnings = [f"The topic {name} {risk}." for risk in risks]
        if topic.id == str(None):
            warnings.append("Kafka gives no topic ids, so a recreated topic may go unnoticed; upgrade it.")
        return warnings

    def _cleanup(self, name: str, settings: TopicSettings) -> Iterator[str]:
        kafka, policy = self._config.kafka, settings.values["cleanup.policy"]
        limits = [int(settings.values.get(f"retention.{unit}", -1)) for unit in ("ms", "bytes")]
        expires = "delete" in policy and max(limits) >= 0
        if name == kafka.factors_topic:
            if expires:
                yield "has retention, so sets expire while the service is down; set cleanup.policy=compact"
            elif "compact" not in policy:
                yield "keeps every set for ever; set cleanup.policy=compact"
        elif name not in kafka.input_topics:
            if "compact" in policy:
                yield "is compacted, so it keeps only each key's last record; set cleanup.policy=delete"
        else:
            if "compact" in policy and self._config.tags.grid is None:
                yield (
                    "is compacted, so Kafka removes all of a grid's snapshots but the last, read or not; "
                    "set cleanup.policy=delete"
                )
            if expires and 0 <= limits[0] < 1000 * _CHECKPOINTS_RETAINED * self._config.checkpoint_seconds:
                yield f"keeps only {limits[0] / 1000:g} s, too little to resume from; raise retention.ms"


def _replication(settings: TopicSettings) -> Iterator[str]:
    if settings.replicas == 1 < settings.brokers:
        yield (
            f"has one replica on a cluster of {settings.brokers} brokers, so it fails with one of them; "
            "add replicas, and set kafka.replication_factor for new topics"
        )
    elif 1 < settings.replicas <= int(settings.values.get("min.insync.replicas", 1)):
        yield f"needs all its {settings.replicas} replicas to take a write; lower min.insync.replicas"
