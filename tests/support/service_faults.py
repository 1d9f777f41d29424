"""Two instances on three brokers under seeded faults, compared with an undisturbed run on the same topic."""

import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from lsdf_stream.config import load_config
from lsdf_stream.feed.log import BrokerError, Message, ensure_topic
from lsdf_stream.feed.reader import FeedReader
from lsdf_stream.feed.wire import MANIFEST, Manifest, decode_entry
from lsdf_stream.formats.messages.snapshot import encode_binary, encode_json
from tests.support.kafka_admin import Administrator
from tests.support.kafka_fixtures import fresh_names
from tests.support.service import (
    Instance,
    all_is_told,
    assert_sums_of,
    mesh,
    read_all,
    retrying,
    saved_learners,
    until,
    write_config,
    write_mesh_endpoints,
)

FAULTS = (
    "kill",
    "kill_in_checkpoint",
    "kill_in_publish",
    "pause",
    "pause_in_checkpoint",
    "pause_in_publish",
    "rebalance",
    "broker_restart",
    "broker_silent",
    "cluster_restart",
)
PARTITIONS = 4
TIMERS = {"timeout_seconds": 5, "session_timeout_seconds": 4}
_STEP, _STEP_SECONDS = 5, 0.25
_STEPS = {
    "checkpoint": ("checkpoint_write", "checkpoint_cleanup"),
    "publish": ("publish_plan", "publish_parts", "publish_manifest", "publish_sweep"),
}


def streams(count):
    """A grid for each partition: clean, noisy with gross errors, and two whose line L0 comes and goes."""
    rng = np.random.default_rng(1)
    noisy = mesh(count, 1)
    flows = noisy.flows * rng.normal(1, 0.01, noisy.flows.shape)
    flows[rng.random(count) < 0.02, 3] += 500
    grids = {"clean": mesh(count), "noisy": replace(noisy, flows=flows)}
    out = (np.arange(count) // 170 % 2 == 1)[:, None]
    for seed, name in enumerate(("announced", "unannounced"), 2):
        whole, tripped = mesh(count, seed), mesh(count, seed, open_from=0)
        both = replace(whole, flows=np.where(out, tripped.flows, whole.flows))
        announced = {"closed": np.where(out, tripped.closed, 1)}
        grids[name] = replace(both, **(announced if name == "announced" else {"switches": ()}))
    return grids


class Sender:
    """Sends steadily, with resent and unreadable messages among the rest, until it is stopped."""

    def __init__(self, kafka, grids):
        self.sent = 0
        self.stop, self.give_up = threading.Event(), threading.Event()
        self._unconfirmed = False
        self._kafka, self._grids = kafka, grids

    def run(self):
        rng = random.Random(0)
        while self._goes_on():
            with suppress(BrokerError):
                self._send_until_stopped(rng)

    def _goes_on(self):
        """A batch that has failed may have arrived in part, so it is sent again even after a stop."""
        time.sleep(_STEP_SECONDS)
        return not self.stop.is_set() or (self._unconfirmed and not self.give_up.is_set())

    def _send_until_stopped(self, rng):
        with self._kafka.connect() as log:
            while self._goes_on():
                messages, topic = [], self._kafka.snapshots_topic
                for part, (name, snapshots) in enumerate(self._grids.items()):
                    first = max(self.sent - 2, 0) if rng.random() < 0.1 else self.sent
                    encode = rng.choice((encode_json, encode_binary))
                    values = [*encode(snapshots[first : self.sent + _STEP], name)]
                    values += [b"{"] * (rng.random() < 0.05)
                    messages += [Message(topic, name.encode(), value, partition=part) for value in values]
                self._unconfirmed = True
                log.append(messages)
                self.sent, self._unconfirmed = self.sent + _STEP, False


class FaultRun:
    def __init__(self, cluster, folder, seed):
        self._cluster, self._folder, self._rng = cluster, folder, random.Random(seed)
        self._kafka = fresh_names(cluster.address) | TIMERS | {"replication_factor": 3}
        self._admin = Administrator(cluster.address)
        self._path = self._write_config("disturbed", self._kafka)
        self._config = load_config(self._path)
        self._instances = [Instance(self._path, name) for name in "ab"]
        self._versions = Counter()

    def _write_config(self, name, kafka):
        network = write_mesh_endpoints(self._folder / "endpoints.csv")
        grids = {"noisy": {"method": "anchored"}, "unannounced": {"network": network}}
        return write_config(
            self._folder / name, kafka=kafka, grids=grids, solve={"every_snapshots": 20}, checkpoint_seconds=2
        )

    def run(self, faults, report=lambda _: None):
        """Raises AssertionError unless the faults have left no trace. Returns what was compared."""
        kafka, grids = self._config.kafka, streams(2000 * len(faults))
        sender = Sender(kafka, grids)
        with retrying(kafka.connect) as log:
            retrying(lambda: ensure_topic(log, kafka.snapshots_topic, PARTITIONS))
        with ExitStack() as stack:
            for instance in self._instances:
                stack.enter_context(instance)
            sending = stack.enter_context(ThreadPoolExecutor(1)).submit(sender.run)
            stack.callback(sender.stop.set)
            stack.callback(sender.give_up.set)
            for number, fault in enumerate(faults, 1):
                self._await_balance()
                time.sleep(self._rng.uniform(0, 1))
                report(f"{number:4} {fault}")
                self._inject(fault, *self._rng.sample(self._instances, 2))
                retrying(self._read_feed)
            self._await_balance()
            sender.stop.set()
            sending.result()
            self._admin.await_replicas()
            self._finish(self._instances, kafka)
        return self._compare(grids, sender.sent)

    def _inject(self, fault, victim, other):
        how, _, inside = fault.partition("_in_")
        if how.startswith(("broker", "cluster")):
            self._disturb_kafka(how)
            return
        if inside:
            number = signal.SIGKILL if how == "kill" else signal.SIGSTOP
            victim.spring_trap(self._rng.choice(_STEPS[inside]), number)
        elif how == "pause":
            victim.process.send_signal(signal.SIGSTOP)
        else:
            (victim.kill if how == "kill" else victim.stop)()
        if how != "kill" or self._rng.random() < 0.5:
            other.until(lambda: len(other.learned) == PARTITIONS)
            time.sleep(self._rng.uniform(0, 2))
        if how == "pause":
            victim.process.send_signal(signal.SIGCONT)
        else:
            victim.start()

    def _disturb_kafka(self, how):
        """The broker is one that leads a partition of the snapshots. Without it, every grid must go on."""
        self._admin.await_replicas()
        partitions = until(lambda: self._admin.partitions(self._kafka["snapshots_topic"]))
        broker = self._cluster.brokers[self._rng.choice([part.leader for part in partitions.values()])]
        if how == "broker_silent":
            with broker.silent():
                self._await_progress()
        elif how == "broker_restart":
            broker.kill()
            self._await_progress()
            broker.start()
        else:
            self._cluster.kill()
            time.sleep(self._rng.uniform(0, 3))
            self._cluster.start()

    def _await_progress(self):
        def learned():
            return {grid: count for one in self._instances for grid, count in one.learned.items()}

        before = until(lambda: (counts := learned()) and len(counts) == PARTITIONS and counts)
        self._instances[0].until(
            lambda: (now := learned()) and all(now.get(grid, 0) > before[grid] + 4 * _STEP for grid in before)
        )

    def _await_balance(self):
        def balanced():
            shares = [set(instance.learned) if instance.ready else set() for instance in self._instances]
            return all(shares) and sum(map(len, shares)) == len(set.union(*shares)) == PARTITIONS

        for instance in self._instances:
            instance.until(lambda each=instance: each.ready)
        self._instances[0].until(balanced)

    def _read_feed(self):
        """As a reader that joins now: a set that is not whole would raise."""
        with self._config.kafka.connect() as log, FeedReader(log, self._kafka["factors_topic"]) as feed:
            for grid in feed.grids():
                version = feed.newest(grid).version
                assert version >= self._versions[grid], f"the version of {grid} has fallen"
                self._versions[grid] = version

    def _finish(self, instances, kafka):
        with kafka.connect() as log:
            instances[0].until(lambda: all_is_told(log, kafka))
        for number, instance in enumerate(instances):
            if number:
                instance.until(lambda last=instance: len(last.learned) == PARTITIONS and last.ready)
                instance.until(
                    lambda last=instance: not any(last.metric("lsdf_consumer_lag_messages").values())
                )
            instance.stop()

    def _compare(self, grids, sent):
        names = (
            self._kafka
            | fresh_names(self._cluster.address)
            | {"snapshots_topic": self._kafka["snapshots_topic"]}
        )
        path = self._write_config("undisturbed", names)
        calm = load_config(path)
        with Instance(path) as instance:
            self._finish([instance], calm.kafka)
        found, expected = saved_learners(self._config), saved_learners(calm)
        assert found.keys() == expected.keys() == grids.keys()
        worst = max(_difference(found[name], expected[name]) for name in grids)
        assert worst < 1e-10
        reactances = _difference_of_reactances(found["unannounced"], expected["unannounced"])
        assert reactances < 1e-6
        assert found["clean"].status().learned == sent
        assert_sums_of(found["clean"], grids["clean"][:sent])
        with self._config.kafka.connect() as log:
            letters = [
                _dead_letters(log, kafka.dead_letter_topic) for kafka in (self._config.kafka, calm.kafka)
            ]
            publications, fenced = _check_feed(log, self._kafka["factors_topic"])
        assert set(letters[0]) == set(letters[1])
        statuses = [learner.status() for learner in found.values()]
        return {
            "snapshots sent": sent * len(grids),
            "snapshots learned": sum(status.learned for status in statuses),
            "resent snapshots dropped": sum(status.rejected.get("duplicate", 0) for status in statuses),
            "topology changes": sum(status.resets for status in statuses),
            "dead letters": len(letters[1]),
            "dead letters repeated": len(letters[0]) - len(letters[1]),
            "publications checked": publications,
            "late publications fenced": fenced,
            "largest relative difference of the sums": worst,
            "and of the learned reactances": reactances,
        }


def _difference(found, expected):
    for count in ("learned", "rejected", "held", "resets", "repaired_values", "snapshots_in_topology"):
        assert getattr(found.status(), count) == getattr(expected.status(), count), count
    ours, theirs = found.sums(), expected.sums()
    assert ours[:2] == theirs[:2]
    return max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(ours[2:], theirs[2:], strict=True))


def _difference_of_reactances(*learners):
    for learner in learners:
        learner.solve("operator")
    ours, theirs = (learner.factors.parameters.x_pu for learner in learners)
    assert np.ptp(theirs) > 0.1 * theirs.mean(), "they are still the common value that they began with"
    return np.abs(ours / theirs - 1).max()


def _dead_letters(log, topic):
    return [tuple(record.headers) for record in read_all(log, topic)]


def _check_feed(log, topic):
    """Among the manifests that count, versions rise, and the place in the stream never goes back."""
    current, counted, fenced = {}, 0, 0
    for record in read_all(log, topic):
        if record.key.startswith(MANIFEST) and record.value:
            new = decode_entry(record.value, Manifest, topic)
            old = current.get(new.grid)
            if old and new.sequence <= old.sequence:
                fenced += 1
                continue
            if old:
                assert new.version > old.version or (new.version == old.version and not new.file), (old, new)
                assert all(new.source.positions[k] >= at for k, at in old.source.positions.items()), (
                    old,
                    new,
                )
            current[new.grid], counted = new, counted + 1
    return counted, fenced
