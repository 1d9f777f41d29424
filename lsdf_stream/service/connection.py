"""Everything that the service holds open on the broker. After any failure it is made anew."""

from collections.abc import Callable
from contextlib import ExitStack, closing

from lsdf_stream.config import KafkaConfig
from lsdf_stream.feed.log import Cursor, Log, Positions, Topic, ensure_topic
from lsdf_stream.feed.writer import FeedWriter


class Connection:
    def __init__(self, kafka: KafkaConfig, connect: Callable[[], Log]) -> None:
        self._kafka = kafka
        self._cursor: Cursor | None = None
        with ExitStack() as opened:
            self.log = opened.enter_context(closing(connect()))
            self.snapshots_topic()
            for topic in (kafka.events_topic, kafka.dead_letter_topic):
                ensure_topic(self.log, topic)
            self.feed = opened.enter_context(closing(FeedWriter(self.log, kafka.factors_topic)))
            self.feed.refresh()
            self.group = opened.enter_context(closing(self.log.join(kafka.group_id, kafka.snapshots_topic)))
            opened.callback(self.forget_cursor)
            self._opened = opened.pop_all()

    def snapshots_topic(self) -> Topic:
        """Also the probe of the broker, since a consumer reads nothing from a dead one in silence."""
        return ensure_topic(self.log, self._kafka.snapshots_topic, self._kafka.partitions)

    def cursor(self, positions: Positions) -> Cursor:
        """The cursor as it stands, or after `forget_cursor` a new one at these positions."""
        if self._cursor is None:
            self._cursor = self.log.cursor(self._kafka.snapshots_topic)
            self._cursor.seek(positions)
        return self._cursor

    def forget_cursor(self) -> None:
        if self._cursor is not None:
            self._cursor.close()
            self._cursor = None

    def close(self) -> None:
        self._opened.close()
