"""What one grid costs the service: `python -m benchmarks.sizing [CASE ...]`. Linux only. Sizes are in MiB."""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.tables import print_table
from lsdf_stream import bytes_needed
from lsdf_stream.config import load_config
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.study.simulation import Scenario, simulate
from tests.support.kafka_broker import Broker
from tests.support.kafka_fixtures import fresh_names
from tests.support.service import Driver, Instance, all_is_told, write_config

SNAPSHOTS = 500
CASES = ("case118", "case300", "case1354pegase", "case2383wp")
HEADER = ["Grid", "Buses", "Rows", "Reserved", "Peak of the process", "Checkpoint", "Set on the feed"]


def measure(case, broker, folder):
    """With a network: learn from Kafka, publish, screen the outages and serve one download."""
    run, names = simulate(case, SNAPSHOTS, Scenario(load_range=0.3)), fresh_names(broker.address)
    path = write_config(folder, kafka=names, grids={case: {"network": "network.csv"}})
    write_branch_table(folder / "network.csv", run.network)
    config = load_config(path)
    with config.kafka.connect() as log, Instance(path) as instance:
        driver = Driver(folder, log, kafka=names)
        driver.send(run.measured, case, form="binary")
        instance.until(lambda: all_is_told(log, config.kafka))
        driver.command("solve", case)
        instance.until(lambda: instance.metric("lsdf_screen_duration_seconds"))
        assert instance.get(f"/v1/grids/{case}/factors.npz")[0] == 200
        status = Path(f"/proc/{instance.process.pid}/status").read_text()
        instance.stop()
        published = len(driver.newest(case).data)
    peak = int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) << 10
    checkpoint = max(file.stat().st_size for file in config.state_dir.rglob("*.checkpoint"))
    buses, rows = len(run.measured.buses), len(run.measured.rows)
    sizes = (bytes_needed(buses, rows), peak, checkpoint)
    return case, f"{buses:,}", f"{rows:,}", *(f"{size >> 20:,}" for size in sizes), f"{published / 2**20:.1f}"


def main():
    with TemporaryDirectory() as scratch, Broker(Path(scratch, "kafka")) as broker:
        cases = enumerate(sys.argv[1:] or CASES)
        print_table(HEADER, (measure(case, broker, Path(scratch, str(k))) for k, case in cases))


if __name__ == "__main__":
    main()
