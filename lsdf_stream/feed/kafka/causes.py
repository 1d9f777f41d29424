"""kafka-python's exceptions, in words that say what to change."""

from kafka import errors

from lsdf_stream.feed.log import Refusal

_CAUSES: tuple[tuple[type[Exception] | tuple[type[Exception], ...], Refusal | None, str], ...] = (
    (
        (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError),
        "too_large",
        "a message is larger than the topic's max.message.bytes",
    ),
    (
        (errors.InvalidRecordError, errors.InvalidTimestampError),
        "invalid",
        "the topic's settings forbid the message ({error})",
    ),
    (errors.GroupAuthorizationFailedError, "denied", "no ACL gives this user Read on the consumer group"),
    (errors.TopicAuthorizationFailedError, "denied", "no ACL gives this user {right} on the topic"),
    (errors.AuthorizationError, "denied", "no ACL allows it to this user ({error})"),
    (errors.KafkaTimeoutError, None, "no answer came within kafka.timeout_seconds"),
    (errors.PolicyViolationError, "denied", "a policy of the cluster forbids it"),
    (
        errors.InvalidReplicationFactorError,
        None,
        "fewer brokers are up than kafka.replication_factor, or the broker's default for it, asks for",
    ),
    (
        (errors.NotEnoughReplicasError, errors.NotEnoughReplicasAfterAppendError),
        None,
        "fewer replicas are in sync than the topic's min.insync.replicas; is a broker down?",
    ),
    (
        errors.InvalidSessionTimeoutError,
        "invalid",
        "kafka.session_timeout_seconds must lie between the broker's group.min.session.timeout.ms "
        "and group.max.session.timeout.ms",
    ),
)


def explain(error: BaseException, right: str) -> tuple[str, Refusal | None]:
    """The cause, and if trying again is of no use, why. `right` is the ACL that the request needs."""
    for kinds, refusal, words in _CAUSES:
        if isinstance(error, kinds):
            return words.format(error=error, right=right), refusal
    own = isinstance(error, errors.KafkaError | OSError)
    return str(error) if own else f"{type(error).__name__}: {error}", None
