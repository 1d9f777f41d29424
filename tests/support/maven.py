"""The servers that the tests download through Maven. Run this module to get them ahead of the tests."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

POM = Path(__file__).with_name("kafka-pom.xml")
CACHE = Path(__file__).parents[2] / ".cache"
APICURIO = "2.3.1.Final"


class KafkaUnavailableError(Exception):
    """Kafka cannot be had on this machine. The message says what to do."""


def from_maven(name, goal, *options):
    """The folder that this goal of Maven's dependency plugin has filled, on first use."""
    folder = CACHE / name
    if not shutil.which("java") or not (folder.is_dir() or shutil.which("mvn")):
        raise KafkaUnavailableError(
            "Kafka needs Java 17+ and Maven: `apt install default-jre-headless maven` or `brew install maven`"
        )
    CACHE.mkdir(exist_ok=True)
    with (CACHE / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            partial = CACHE / f"{name}.partial"
            command = ["mvn", "-B", "-q", "-f", POM, f"dependency:{goal}", f"-DoutputDirectory={partial}"]
            maven = subprocess.run([*command, *options], capture_output=True, text=True)
            if maven.returncode:
                raise KafkaUnavailableError(f"Maven could not download {name}: {maven.stdout[:500]}")
            partial.rename(folder)
    return folder


def kafka_jars():
    """The folder of Kafka's jars. KAFKA_VERSION picks another release."""
    version = os.environ.get("KAFKA_VERSION")
    name = f"kafka-{version or hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    chosen = [f"-Dkafka.version={version}"] if version else []
    return from_maven(name, "copy-dependencies", "-DincludeScope=runtime", *chosen)


def apicurio_archive():
    artifact = f"io.apicurio:apicurio-registry-app:{APICURIO}:tar.gz:all"
    return next(from_maven(f"apicurio-{APICURIO}", "copy", f"-Dartifact={artifact}").glob("*.tar.gz"))


if __name__ == "__main__":
    kafka_jars()
    apicurio_archive()
