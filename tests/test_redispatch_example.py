import re
import runpy

from lsdf_stream.config import Config
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.study.cases import case_file
from lsdf_stream.study.simulation import simulate
from tests.support.web import ROOT, eventually, running, served


def test_the_redispatch_brings_the_line_to_its_limit_by_ac_power_flow(tmp_path, capsys):
    example = runpy.run_path(ROOT / "docs/examples/redispatch.py")
    config, log = Config(state_dir=tmp_path, grids={"case118": {"network": case_file("case118")}}), MemoryLog()
    send_snapshots(log, config.kafka, "case118", [simulate("case118", 300).measured])
    with running(config, lambda: log) as service, served(service.board) as http:
        eventually(lambda: (grid := service.board.grid("case118")) and grid.factors and grid.factors.snapshots > 200)
        example["main"](http.address)
    output = capsys.readouterr().out
    flow, limit = map(float, re.search(r"carries (\S+) MW, and its limit is (\S+) MW", output).groups())
    after = {name: float(mw) for name, mw in re.findall(r"^(LSDF|DC PTDF) +\S+ +(\S+)", output, re.M)}
    assert flow - limit > 10
    assert abs(after["LSDF"] - limit) < 0.03 * (flow - limit), output
    assert abs(after["LSDF"] - limit) < abs(after["DC PTDF"] - limit), output
