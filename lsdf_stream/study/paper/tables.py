"""The findings as tables, for the report and for the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from lsdf_stream.study.page import Cell
from lsdf_stream.study.paper.experiments import Findings
from lsdf_stream.study.paper.readings import distance
from lsdf_stream.study.paper.systems import CASES


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


def table_one(findings: Sequence[Findings]) -> Table:
    measures = ("LSDF mean", "PTDF mean", "LSDF max", "PTDF max")
    rows: list[Sequence[Cell]] = []
    for each in findings:
        for case, result, published in zip(CASES, each.results, each.system.published, strict=True):
            (lsdf_mean, lsdf_max), (ptdf_mean, ptdf_max) = result.lsdf.overall, result.ptdf.overall
            pairs = zip((lsdf_mean, ptdf_mean, lsdf_max, ptdf_max), published, strict=True)
            label = f"{case}: {result.load_range:.0%}"
            rows.append((each.system.name, label, *(mw for pair in pairs for mw in pair)))
    return Table(("System", "Case: R", *(name for measure in measures for name in (measure, "paper"))), rows)


def set_up(findings: Sequence[Findings]) -> Table:
    rows = [
        (
            each.system.name,
            "MATPOWER" if each.file.suffix == ".m" else "pandapower",
            each.system.generators,
            each.results[-1].snapshots,
            each.results[-1].not_converged,
        )
        for each in findings
    ]
    return Table(("System", "File from", "Generators", "Draws in case III", "Drawn again"), rows)


def other_models(findings: Sequence[Findings]) -> Table:
    compared = {each.system.name: each.comparison.errors for each in findings if each.comparison}
    models = next(iter(compared.values()), {})
    return Table(
        ("System", *(f"{model} {measure}" for model in models for measure in ("mean", "max"))),
        [
            (name, *(mw for each in errors.values() for mw in each.overall))
            for name, errors in compared.items()
        ],
    )


def worst_cases(findings: Sequence[Findings]) -> Table:
    costs = ("Power flows", "Min-max fits", "CPU seconds")
    errors = ("Usual mean", "Usual max", "Worst-case mean", "Worst-case max")
    rows = [(each.system.name, *row) for each in findings for row in each.worst_cases]
    return Table(("System", "Model", *costs, *errors), rows)


def readings(findings: Sequence[Findings]) -> Table:
    """Case III's figures as multiples of the published ones."""
    rows: list[Sequence[Cell]] = []
    for each in findings:
        published = each.system.published[-1]
        for reading, figures in each.readings:
            cells: Sequence[Cell] = ("no solution", "", "", "", "")
            if figures:
                multiples = (ours / theirs for ours, theirs in zip(figures, published, strict=True))
                cells = (*multiples, distance(figures, published))
            rows.append((each.system.name, *reading, *cells))
    choices = ("Generators", "Reactive loads", "Level")
    return Table(("System", *choices, "LSDF mean", "PTDF mean", "LSDF max", "PTDF max", "Distance"), rows)


def transfers(findings: Sequence[Findings]) -> Table:
    rows = [
        (each.system.name, model, f"{noise:.0%}" if noise else "none", flow_error, transfer_error)
        for each in findings
        for model, noise, flow_error, transfer_error in each.trials
    ]
    return Table(("System", "Model", "Noise", "Flow error", "Transfer error"), rows)
