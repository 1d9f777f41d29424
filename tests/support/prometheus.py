"""A real Prometheus on loopback, with the shipped scrape job and alerts."""

import subprocess
from contextlib import contextmanager, suppress

import httpx
import yaml

from tests.support.kafka_broker import free_port
from tests.support.web import ROOT, require_tool

PROMETHEUS = ROOT / "deploy/prometheus"
TOKEN = "s3cret"


@contextmanager
def prometheus(folder, address):
    """A real Prometheus with the shipped configuration, pointed at `address`. Yields a query function."""
    config = yaml.safe_load((PROMETHEUS / "prometheus.yaml").read_text())
    config["global"] = {"scrape_interval": "250ms", "evaluation_interval": "250ms"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    targets = [{"targets": [address.removeprefix("http://")]}]
    config["scrape_configs"][0].update(static_configs=targets, authorization={"credentials": TOKEN})
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
    listening = f"127.0.0.1:{free_port()}"

    def query(expression):
        with suppress(httpx.TransportError):
            response = httpx.get(f"http://{listening}/api/v1/query", params={"query": expression})
            if response.status_code != 503:
                return response.raise_for_status().json()["data"]["result"]
        return None

    command = [require_tool("prometheus", "prometheus"), "--config.file=prometheus.yaml"]
    options = ["--storage.tsdb.path=data", f"--web.listen-address={listening}", "--log.level=error"]
    with subprocess.Popen(command + options, cwd=folder) as process:
        try:
            yield query
        finally:
            process.kill()
