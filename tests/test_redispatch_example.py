import io
import runpy

import pandas as pd

from lsdf_stream.config import Config
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.study.cases import case_file
from lsdf_stream.study.simulation import simulate
from tests.support.web import ROOT, eventually, running, served


def test_the_redispatch_brings_each_line_to_its_limit_by_ac_power_flow(tmp_path, capsys):
    example = runpy.run_path(ROOT / "docs/examples/redispatch.py")
    config, log = (
        Config(state_dir=tmp_path, grids={"case118": {"network": case_file("case118")}}),
        MemoryLog(),
    )
    send_snapshots(log, config.kafka, "case118", [simulate("case118", 300).measured])
    with running(config, lambda: log) as service, served(service.board) as http:
        eventually(
            lambda: (grid := service.board.grid("case118")) and grid.factors and grid.factors.snapshots > 200
        )
        example["main"](http.address)
    printed = capsys.readouterr().out.split("\n\n")[1]
    table = pd.read_csv(io.StringIO(printed), sep=r"\s{2,}", engine="python", na_values="-").dropna()
    assert len(table) > 8, printed
    assert (table["overload"] > 15).all(), printed
    assert (table["LSDF miss"].abs() < 0.06 * table["overload"]).all(), printed
    assert table.loc["mean size", "LSDF miss"] < table.loc["mean size", "PTDF miss"], printed
