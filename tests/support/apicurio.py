"""Apicurio Registry on loopback, obtained through Maven. It offers Confluent's REST API beside its own."""

import subprocess
import tarfile
from pathlib import Path

from tests.support.kafka_broker import free_port
from tests.support.maven import apicurio_archive
from tests.support.service import until


class Apicurio:
    """It keeps its schemas in memory, and asks for no password."""

    def __init__(self, folder):
        self.folder, self.port = Path(folder), free_port()
        self.url = f"http://127.0.0.1:{self.port}/apis/ccompat/v6"

    def __enter__(self):
        with tarfile.open(apicurio_archive()) as archive:
            archive.extractall(self.folder)
        (jar,), log = self.folder.glob("*-runner.jar"), self.folder / "registry.log"
        options = ["-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self.port}"]
        with log.open("w") as output:
            command = ["java", *options, *address, "-jar", jar]
            self.process = subprocess.Popen(command, stdout=output, stderr=output, cwd=self.folder)
        try:
            until(lambda: self.process.poll() is not None or "Listening on" in log.read_text(), "Apicurio")
            assert self.process.poll() is None, log.read_text()[-2000:]
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
