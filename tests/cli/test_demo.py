import os
import re
import signal
import socket
import subprocess
import sys
import zipfile
from contextlib import contextmanager

import httpx
import pytest

from lsdf_stream.cli.demo_run import METER
from lsdf_stream.config import KafkaConfig
from tests.support.web import ROOT

ROW = re.compile(r"^ *(\d+) +([\d.]+) +([\d.]+|-) +([\d.]+)(?: +\S+){3} +\d+  (.+)$", re.M)


@contextmanager
def demo(folder, *options, **environment):
    """The demo as a process whose working and temporary folder is `folder`."""
    with subprocess.Popen(
        [sys.executable, "-m", "lsdf_stream", "demo", "--rate", "5000", *options],
        cwd=folder,
        env={**os.environ, "TMPDIR": str(folder), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_wheel_runs_the_demo_with_its_page_on_a_busy_port_until_ctrl_c(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    installed, folder = tmp_path / "installed", tmp_path / "run"
    folder.mkdir()
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed)
    page = "lsdf_stream/service/web/page"
    assets = {path.name for path in (ROOT / page).iterdir()}
    assert {path.name for path in (installed / page).iterdir()} == assets

    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        demo(folder, "--port", str(taken.getsockname()[1]), PYTHONPATH=str(installed)) as process,
    ):
        output = line = ""
        while line.split()[:1] != ["552"]:
            line = process.stdout.readline()
            assert line, output
            output += line
        address = re.search(r"Status page: +(\S+)", output)[1]
        for path in ("/", "/readyz", *(f"/page/{name}" for name in assets - {"index.html"})):
            assert httpx.get(address + path).status_code == 200, path
        program = re.search(r"In a program: (.*\n) +(.*)", output).expand(r"\1\2")
        exec(program, names := {})
        assert len(names["factors"].buses) == 118
        process.send_signal(signal.SIGINT)
        output += process.communicate(timeout=120)[0]

    assert process.returncode == 0, output
    assert "is busy" in output
    assert "\x1b" not in output
    switchings = re.findall(r"grid: (\S+) is (opened|closed), ", output.partition("\n      456 ")[0])
    assert len(switchings) == 5
    for branch, change in switchings:
        assert re.search(rf"service: .*{change} '?{branch}\b", output), output
    assert re.search(rf"service: .*{METER}.*frozen", output)
    _, learned, hot_start, cold, verdicts = zip(*ROW.findall(output), strict=True)
    baseline = [float(cold if hot == "-" else hot) for hot, cold in zip(hot_start, cold, strict=True)]
    assert sum(map(float, learned)) < sum(baseline), output
    assert "trusted" in verdicts
    assert list(folder.iterdir()) == []


@pytest.mark.kafka
def test_on_a_real_broker_the_demo_ends_by_itself_and_removes_its_topics(kafka, tmp_path):
    with demo(tmp_path, "--broker", kafka.address, "--port", "0", "--snapshots", "110") as process:
        output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, output
    assert ROW.findall(output)[-1][0] == "110"
    feed = re.search(r"Factor feed: +topic (\S+)", output)[1]
    with KafkaConfig(bootstrap_servers=kafka.address).connect() as log:
        assert log.describe(feed) is log.describe(feed.replace("factors", "snapshots")) is None
