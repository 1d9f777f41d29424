"""Meters that stand still: frozen, dead, or on a branch that is switched out."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.rows import INJECTION, other_ends
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.survey import Survey

_FROZEN_RUN = 10


def frozen_meters(survey: Survey, contradicted: dict[str, str]) -> Iterator[Finding]:
    """`contradicted` are those that stood still while the other meters showed their value to move."""
    names, tallies = list(survey.meters.columns), survey.meters.tallies
    frozen = contradicted | _standstills(survey, "")
    yield Finding("frozen meters", _list_some(frozen) or "none", bool(frozen))
    constant = (tallies["longest"] >= _FROZEN_RUN) & (tallies["changes"] == 0)
    if constant.any():
        some = name_some(names[column] for column in np.flatnonzero(constant))
        yield Finding("constant", f"never changing, as a set point or a frozen meter: {some}")


def idle_flows(survey: Survey) -> Iterator[Finding]:
    meters, zeros = survey.meters, _standstills(survey, "_zero")
    rows = [name for name in meters.columns if not name.startswith(INJECTION)]
    # Half the run, since blanks shorten the count at either end.
    runs = meters.tallies["longest_zero"][[meters.columns[row] for row in rows]]
    others = other_ends(rows)
    alone = {rows[k] for k in np.flatnonzero((others >= 0) & (2 * runs[others] < runs))}
    if dead := {row: text for row, text in zeros.items() if row in alone}:
        yield Finding("dead meters", f"at 0 while the other end carries power: {_list_some(dead)}", True)
    idle = {row: text for row, text in zeros.items() if row not in alone and not row.startswith(INJECTION)}
    if idle and len(survey.stretches) == 1:
        text = f"{_list_some(idle)}. If that is switching, use `replay`, since `fit` is for one topology"
        yield Finding("no flow", text)


def _standstills(survey: Survey, kind: str) -> dict[str, str]:
    """Meters that stand still for long, although they otherwise change nearly every time. Longest first."""
    names, tallies = list(survey.meters.columns), survey.meters.tallies
    longest, until = tallies[f"longest{kind}"], tallies[f"until{kind}"]
    lively = tallies["changes"] >= np.maximum(0.9 * (tallies["present"] - longest), 1)
    return {
        names[column]: f"for {longest[column]:,} snapshots until {format_time(until[column])}"
        for column in np.argsort(-longest, kind="stable").tolist()
        if lively[column] and longest[column] >= _FROZEN_RUN
    }


def _list_some(described: dict[str, str], most: int = 4) -> str:
    listed = ", ".join(f"{name!r} {text}" for name, text in islice(described.items(), most))
    return f"{listed}, and {len(described) - most} more" if len(described) > most else listed
