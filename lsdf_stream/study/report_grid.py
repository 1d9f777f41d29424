"""The part of a replay's report that is about the grid: its loading, outages, factors and parameters."""

from collections.abc import Iterator, Mapping
from math import log

import numpy as np

from lsdf_stream.engine.outcome import Status
from lsdf_stream.errors import UnsupportedError, counted, name_some
from lsdf_stream.model.answers import Loading, ParameterRow
from lsdf_stream.model.diagram import places
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.network import Branch, Network
from lsdf_stream.model.prediction import Given, given_by
from lsdf_stream.model.relief import largest_factors
from lsdf_stream.model.rows import CONTROL, INJECTION, branch_of
from lsdf_stream.study import page
from lsdf_stream.study.page import Html, element

_MOST_RANKED = 10
_MOST_PARAMETERS = 200
_HIGH = 0.8
_SIZE = 1000
# The colour, width and dashes of each kind of branch, in the order in which they are drawn.
_LOOKS = {
    "in service": (page.MUTED_COLOUR, 1, "none"),
    "above 80%": (page.PTDF_COLOUR, 2.5, "none"),
    "overloaded": (page.ALARM_COLOUR, 4, "none"),
    "open": ("#1d2433", 2, "3 5"),
    "suspect meter": (page.HOT_START_COLOUR, 12, "none"),
}


def describe_grid(factors: FactorSet, status: Status) -> Iterator[Html]:
    """At the last snapshot if the set describes it, and otherwise at the set's operating point."""
    if factors.operating_flows is not None:
        given = given_by(factors, status.newest if status.topology == factors.topology else None)
        loadings = factors.loadings(**given).branches
        yield element("h2", "The grid at the end")
        if factors.network:
            yield from _diagram(factors.network, loadings, status.suspect_meters)
        yield from _loadings(factors, given, loadings[:_MOST_RANKED])
        yield from _outages(factors, given)
    yield from _factors(factors)
    if factors.parameters:
        yield from _parameters(factors._parameter_rows())


def _diagram(network: Network, loadings: tuple[Loading, ...], suspects: Mapping[str, str]) -> Iterator[Html]:
    points = _SIZE * places(network)
    width, height = points.max(axis=0)
    place = {bus: (x, height - y) for bus, (x, y) in zip(network.buses, points.tolist(), strict=True)}
    loading = {each.branch: each.loading or 0.0 for each in loadings}
    suspect_buses = {branch_of(meter) for meter in suspects if meter.startswith(INJECTION)}
    suspect_branches = {branch_of(meter) for meter in suspects if not meter.startswith((INJECTION, CONTROL))}

    def kind(branch: Branch) -> str:
        share = loading.get(branch.id, 0.0)
        loaded = "overloaded" if share > 1 else "above 80%" if share > _HIGH else "in service"
        return loaded if branch.closed else "open"

    strokes = dict.fromkeys(_LOOKS, "")
    spots = [place[bus] for bus in suspect_buses if bus in place]
    for branch in network.branches:
        start, end = place[branch.from_bus], place[branch.to_bus]
        strokes[kind(branch)] += "M{:.0f},{:.0f}L{:.0f},{:.0f}".format(*start, *end)
        if branch.id in suspect_branches:
            spots.append(np.mean([start, end], axis=0).tolist())
    strokes["suspect meter"] = "".join(f"M{x:.0f},{y:.0f}h0" for x, y in spots)
    drawn = "".join(_path(name, moves) for name, moves in strokes.items() if moves)
    box = f"-20 -20 {width + 40:.0f} {height + 40:.0f}"
    yield Html(
        f'<svg class="diagram" role="img" aria-label="Diagram of the grid" viewBox="{box}">{drawn}</svg>'
    )
    samples = {name: "M12,6h0" if name == "suspect meter" else "M2,6h20" for name in _LOOKS}
    keys = (
        element("span", Html(f'<svg viewBox="0 0 24 12">{_path(name, moves)}</svg>'), name.capitalize())
        for name, moves in samples.items()
    )
    yield element("p", *keys, css="keys")


def _path(kind: str, moves: str) -> str:
    colour, width, dashes = _LOOKS[kind]
    stroke = f'stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'
    return f'<path class="{kind}" d="{moves}" {stroke}/>'


def _loadings(factors: FactorSet, given: Given, worst: tuple[Loading, ...]) -> Iterator[Html]:
    predicted = factors.loadings(injections=given.get("injections"), controls=given.get("controls"))
    modelled = {each.branch: each.mw for each in predicted.branches}
    network = {each.id: each for each in factors.network.branches} if factors.network else {}

    def name(branch: str) -> Html:
        own = network.get(branch)
        about = f"{own.from_bus} to {own.to_bus}{f', {own.name}' if own.name else ''}" if own else ""
        return element("span", branch, element("small", about))

    yield page.table(
        ("Most loaded", "Measured (MW)", "Predicted (MW)", "Loading (%)"),
        (
            (
                name(each.branch),
                each.mw if given else np.nan,
                modelled[each.branch],
                100 * (each.loading or np.nan),
            )
            for each in worst
        ),
    )


def _outages(factors: FactorSet, given: Given) -> Iterator[Html]:
    yield element("h2", "Worst single outages")
    try:
        screen = factors.screen(**given)
    except UnsupportedError as error:
        yield element("p", f"There is no screen: {error}.")
        return
    harmful = sum(bool(each.overloads) for each in screen.outages)
    apart = f" These split the grid: {name_some(screen.splitting)}." * bool(screen.splitting)
    yield element(
        "p",
        f"Of {counted(len(screen.outages), 'outage')}, {harmful:,} cause or worsen an overload.{apart} "
        "This screens MW, and is no AC security analysis.",
    )
    yield page.table(
        ("Outage", "Worst branch", "Before (%)", "After (%)"),
        (
            (
                each.outage + " (a guess)" * (each.basis == "unsupported"),
                each.branch,
                100 * each.loading_before,
                100 * each.loading,
            )
            for each in screen.outages[:_MOST_RANKED]
        ),
    )


def _factors(factors: FactorSet) -> Iterator[Html]:
    ranked = (
        (each.branch for each in factors.loadings().branches) if factors.operating_flows is not None else ()
    )
    branches = list(dict.fromkeys((*ranked, *map(branch_of, factors.rows))))[:_MOST_RANKED]
    yield element("h2", "Largest factors")
    yield element(
        "p",
        "The MW more on a branch, from its from bus, for each MW more at a bus, which the generating buses "
        "offset by their output. Factors that would be a guess are left out. factors.npz has the whole set.",
    )

    def line(branch: str) -> tuple[str, str, str]:
        found = largest_factors(factors, branch).items()
        raising, lowering = (
            ", ".join(f"{bus}:\xa0{mw:+.3f}" for bus, mw in found if mw * sign > 0) for sign in (1, -1)
        )
        return branch, raising or "none", lowering or "none"

    yield page.table(("Branch", "Buses that raise it", "Buses that lower it"), map(line, branches))


def _parameters(rows: list[ParameterRow]) -> Iterator[Html]:
    def gap(row: ParameterRow) -> float:
        return abs(log(abs(row.effective_x_pu / row.file_x_pu))) if np.isfinite(row.file_x_pu) else 0.0

    def cell(value: float, error: float, file: float) -> Html:
        return element(
            "span", f"{page.show(value)} ± {error:.1g}", element("small", f"file: {page.show(file)}")
        )

    listed = sorted(rows, key=gap, reverse=True)[:_MOST_PARAMETERS]
    unused = " The file's values scored better, so the factors rest on those." * (not rows[0].in_use)
    ratios = " Where the file has no reactances, only their ratios mean anything."
    notes = ratios * any(np.isnan(row.file_x_pu) for row in rows) + unused
    yield element("h2", "Learned parameters")
    yield element(
        "p",
        "These are effective values per unit on 100 MVA, not nameplate values, each with one standard error."
        f"{notes} {len(listed):,} of {len(rows):,} branches are listed, those furthest from the file first.",
    )
    lines = [
        (
            row.branch,
            cell(row.effective_x_pu, row.x_error_pu, row.file_x_pu),
            cell(row.effective_r_pu, row.r_error_pu, row.file_r_pu),
        )
        for row in listed
    ]
    header = ("Branch", "Effective x", "Effective r")
    yield page.table(header, lines[:_MOST_RANKED])
    if rest := lines[_MOST_RANKED:]:
        yield element("details", element("summary", f"{len(rest):,} more"), page.table(header, rest))
