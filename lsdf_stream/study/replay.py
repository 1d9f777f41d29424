"""The service's engine over a file, with what it says written to a folder."""

import csv
import json
from collections.abc import Iterable, Iterator
from io import StringIO
from math import isnan
from pathlib import Path

import numpy as np

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Event, LeftOut, Outcome, Score
from lsdf_stream.errors import InputError
from lsdf_stream.formats.stored.factor_file import write_factors
from lsdf_stream.formats.stored.replacing import replacing, require_writable
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.parameters import Parameters
from lsdf_stream.model.snapshots import Snapshots, format_time

FACTORS, PARAMETERS = "factors.npz", "parameters.csv"
EVERY_SECONDS = 300.0  # the service's default; loading its configuration would slow the start
LARGEST_LIVE = 500  # buses; a larger grid is taken as a backlog, in which most solves are put off
_FILES = FACTORS, PARAMETERS, "events.jsonl", "errors.csv", "report.html"
_ERROR_COLUMNS = ",".join(["timestamp", *(f"{name}_mw" for name in Score._fields[1:])])


def run_replay(learner: Learner, blocks: Iterable[Snapshots], folder: Path) -> tuple[FactorSet, list[str]]:
    """The last topology's factors, and sentences on what was left out or mended."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        require_writable(folder / name)
    notable: list[Event] = []
    left_out, grid = LeftOut(), learner.status().grid
    with replacing(folder / "events.jsonl") as events, replacing(folder / "errors.csv") as errors:
        errors.write(f"{_ERROR_COLUMNS}\n".encode())
        for outcome in _outcomes(learner, blocks):
            left_out.add(outcome.rejections)
            notable += [event for event in outcome.events if event.kind != "solve"]
            lost = [each.as_event(grid) for each in outcome.rejections if each.reason != "duplicate"]
            for event in [*outcome.events, *lost]:
                events.write(f"{json.dumps(event.as_json(), ensure_ascii=False)}\n".encode())
            errors.write(_csv(outcome.scores).encode())
        if learner.factors is None:
            raise InputError(" ".join(["there is no snapshot to learn from.", *left_out.sentences()]))
    write_factors(learner.factors, folder / FACTORS)
    _write_parameters(folder / PARAMETERS, learner.factors.parameters)

    from lsdf_stream.study.report import write_report

    scores = _read_scores(folder / "errors.csv")
    write_report(folder / "report.html", grid, scores, notable, learner.status(), learner.factors)
    return learner.factors, [*left_out.sentences(), *learner.status().mended()]


def _outcomes(learner: Learner, blocks: Iterable[Snapshots]) -> Iterator[Outcome]:
    for block in blocks:
        yield learner.learn(block, behind=len(block.buses) > LARGEST_LIVE)
    yield learner.finish()


def _write_parameters(path: Path, learned: Parameters | None) -> None:
    """No column is named as in a branch table, so that nothing takes these for nameplate values."""
    if learned is None:
        path.unlink(missing_ok=True)  # an earlier run's would pass for this one's
        return
    columns = {
        "effective_x_pu": learned.x_pu,
        "x_error_pu": learned.x_error * np.abs(learned.x_pu),
        "file_x_pu": learned.file_x_pu,
        "effective_r_pu": learned.r_pu,
        "r_error_pu": learned.r_error,
        "file_r_pu": learned.file_r_pu,
    }
    table = csv.writer(text := StringIO(), lineterminator="\n")
    table.writerow(["branch", *columns, "in_use"])
    for branch, *values in zip(learned.branches, *columns.values(), strict=True):
        table.writerow([branch, *map(_cell, values), int(learned.in_use)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _cell(value: float) -> str:
    return "" if isnan(value) else f"{value:.6g}"


def _csv(scores: list[Score]) -> str:
    return "".join(f"{format_time(time)},{','.join(map(_cell, errors))}\n" for time, *errors in scores)


def _read_scores(path: Path) -> Iterator[Score]:
    """Back from the file, so that a long run does not hold them all as objects."""
    with path.open() as lines:
        next(lines)
        for line in lines:
            time, *cells = line.rstrip().split(",")
            yield Score(np.datetime64(time.removesuffix("Z")), *(float(cell or "nan") for cell in cells))
