"""Everything that the service holds open on the broker. Each part is opened when it is first needed."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack

from lsdf_stream.config import KafkaConfig
from lsdf_stream.feed.log import BrokerError, Cursor, Log, Membership, Positions
from lsdf_stream.feed.wire import Manifest
from lsdf_stream.feed.writer import FeedWriter


class Connection:
    def __init__(self, kafka: KafkaConfig, connect: Callable[[], Log]) -> None:
        self._kafka, self._connect = kafka, connect
        self._log: Log | None = None
        self._feed: FeedWriter | None = None
        self._group: Membership | None = None
        self._cursor: Cursor | None = None
        self._cursor_reads: set[int] = set()

    @property
    def log(self) -> Log:
        self._log = self._log or self._connect()
        return self._log

    @property
    def feed(self) -> FeedWriter:
        self._feed = self._feed or FeedWriter(self.log, self._kafka.factors_topic)
        return self._feed

    @property
    def manifests(self) -> Mapping[str, Manifest]:
        """Each grid's current one, as far as the feed has been read."""
        return self._feed.current if self._feed else {}

    def assignment(self) -> frozenset[int] | None:
        """None while the group has not settled. Each rebalance gives a new object."""
        self._group = self._group or self.log.join(self._kafka.group_id, *self._kafka.input_topics)
        try:
            return self._group.partitions()
        except BrokerError:
            self._leave_group()
            raise

    def commit(self, positions: Positions) -> bool:
        """True is the broker's word that these partitions are still ours."""
        return self._group is not None and self._group.commit(positions)

    def cursor(self, positions: Positions) -> Cursor:
        """The cursor as it stands. It is new for other partitions, and after `forget_cursor`."""
        if self._cursor is None or positions.keys() != self._cursor_reads:
            self.forget_cursor()
            self._cursor, self._cursor_reads = self.log.cursor(*self._kafka.input_topics), set(positions)
            self._cursor.seek(positions)
        return self._cursor

    def forget_cursor(self) -> None:
        cursor, self._cursor = self._cursor, None
        if cursor:
            cursor.close()

    def _leave_group(self) -> None:
        group, self._group = self._group, None
        if group:
            group.close()

    def close(self) -> None:
        """It can be used again afterwards."""
        with ExitStack() as closing:
            if self._log:
                closing.callback(self._log.close)
            if self._feed:
                closing.callback(self._feed.close)
            closing.callback(self._leave_group)
            closing.callback(self.forget_cursor)
            self._log = self._feed = None
