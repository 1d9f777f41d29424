"""What an administrator does to a cluster, through a client that the product does not use."""

import logging
from contextlib import contextmanager, suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from tests.support.service import PATIENCE_SECONDS, until


def _wait(futures):
    return [future.result(PATIENCE_SECONDS) for future in futures.values()]


class Administrator:
    def __init__(self, address):
        self._client = AdminClient({"bootstrap.servers": address, "logger": logging.getLogger(__name__)})

    def create(self, topic, settings=None, replicas=None):
        """`replicas` lists the brokers of each partition, its leader first."""
        shape = {"replica_assignment": replicas} if replicas else {}
        _wait(
            self._client.create_topics(
                [NewTopic(topic, len(replicas or [1]), config=settings or {}, **shape)]
            )
        )
        until(lambda: self.partitions(topic))

    def alter(self, topic, settings):
        changes = [ConfigEntry(*one, incremental_operation=AlterConfigOpType.SET) for one in settings.items()]
        _wait(
            self._client.incremental_alter_configs(
                [ConfigResource("topic", topic, incremental_configs=changes)]
            )
        )

    def partitions(self, topic):
        with suppress(KafkaException, KeyError):
            return self._client.list_topics(timeout=3).topics[topic].partitions
        return {}

    def await_replicas(self):
        """Until every replica of every topic is in sync."""

        def in_sync():
            with suppress(KafkaException):
                topics = self._client.list_topics(timeout=3).topics.values()
                parts = [part for topic in topics for part in topic.partitions.values()]
                return all(part.leader >= 0 and len(part.isrs) == len(part.replicas) for part in parts)

        until(in_sync, "the replicas")

    def allow(self, user, kind, name, *rights):
        _wait(
            self._client.create_acls(
                [AclBinding(*_rule(user, kind, name, right, "ALLOW")) for right in rights]
            )
        )
        self._await_rules(_rule(user, kind, name, rights[-1], "ALLOW"))

    @contextmanager
    def denying(self, user, kind, name, right):
        rule = _rule(user, kind, name, right, "DENY")
        _wait(self._client.create_acls([AclBinding(*rule)]))
        self._await_rules(rule)
        yield
        _wait(self._client.delete_acls([AclBindingFilter(*rule)]))

    def _await_rules(self, rule):
        until(lambda: self._client.describe_acls(AclBindingFilter(*rule)).result(PATIENCE_SECONDS))


def _rule(user, kind, name, right, permission):
    resource = ResourceType[kind.upper()], name, ResourcePatternType.LITERAL
    return *resource, f"User:{user}", "*", AclOperation[right.upper()], AclPermissionType[permission]
