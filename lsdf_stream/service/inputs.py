"""The input topics as the broker last described them, with their partitions under one numbering."""

from lsdf_stream.config import KafkaConfig
from lsdf_stream.feed.log import Log, Numbering, Topic, ensure_topic
from lsdf_stream.feed.wire import Source


class Inputs:
    """
    Attributes:
        starts, ends: of each partition whose leader answers.
        offline: the other partitions.
    """

    def __init__(self, kafka: KafkaConfig) -> None:
        self.numbering = Numbering(kafka.input_topics)
        self.ids: dict[str, str] = {}
        self.starts: dict[int, int] = {}
        self.ends: dict[int, int] = {}
        self.offline: set[int] = set()
        self._partitions = kafka.partitions

    @property
    def partitions(self) -> set[int]:
        return self.ends.keys() | self.offline

    def refresh(self, log: Log) -> None:
        """Also the probe of the broker, since a consumer reads nothing from a dead one in silence."""
        number = self.numbering.number
        topics: dict[str, Topic] = {
            name: ensure_topic(log, name, self._partitions) for name in self.numbering.topics
        }
        self.ids = {name: topic.id for name, topic in topics.items()}
        self.starts = {number(name, k): at for name, one in topics.items() for k, at in one.starts.items()}
        self.ends = {number(name, k): at for name, one in topics.items() for k, at in one.ends.items()}
        self.offline = {number(name, k) for name, one in topics.items() for k in one.offline}

    def place(self, source: Source, number: int | None) -> tuple[str, int] | None:
        """The topic and partition that a manifest means by this number, if they still exist."""
        name = next((name for name, own in self.ids.items() if own == source.topic_id), None)
        if name is None or number is None:
            return None
        partition = Numbering.partition(number)
        return (name, partition) if self.numbering.number(name, partition) in self.partitions else None
