"""The findings as one HTML page."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lsdf_stream.study import page
from lsdf_stream.study.page import LSDF_COLOUR, PTDF_COLOUR, Html, element
from lsdf_stream.study.paper import tables, trust
from lsdf_stream.study.paper.baselines import Comparison
from lsdf_stream.study.paper.convergence import LOAD_RANGE, Convergence
from lsdf_stream.study.paper.experiments import Findings
from lsdf_stream.study.paper.table import DETAILED_CASE, DRAWS_PER_BUS, UNSEEN_DRAWS

_BRANCH_SYSTEMS = ("case24_ieee_rts", "case118", "case2383wp")
_FACTOR_SYSTEM = "case24_ieee_rts"
_MODELS = (("LSDF", LSDF_COLOUR), ("DC PTDF", PTDF_COLOUR))


def write_paper_report(path: Path, findings: Sequence[Findings], warnings: Sequence[str]) -> None:
    parts = [
        element(
            "p",
            "The experiments of Shao, Zhai, Wu and Guan, “Data Based Linearization: Least-Squares Based "
            "Approximation”, run by lsdf-stream. Errors are absolute, in MW, over both ends of every branch.",
        ),
        *(element("p", warning, css="warning") for warning in warnings),
        *_table_one(findings),
        *_readings(findings),
        *_other_models(findings),
        *_worst_cases(findings),
        *_transfers(findings),
    ]
    for each in findings:
        if each.system.name in _BRANCH_SYSTEMS:
            parts += _branches(each)
    for each in findings:
        if each.convergence:
            parts += _convergence(each.system.name, each.convergence)
        if each.comparison and each.system.name == _FACTOR_SYSTEM:
            parts += _factors(each.comparison)
    page.write_page(path, "Least-squares distribution factors: the paper, reproduced", parts)


def _table_one(findings: Sequence[Findings]) -> Iterator[Html]:
    ratios = [
        (result.lsdf.overall[0] / published.lsdf_mean, result.lsdf.overall[0] / result.ptdf.overall[0])
        for each in findings
        for result, published in zip(each.results, each.system.published, strict=True)
    ]
    to_paper, to_ptdf = np.array(ratios).T
    yield page.tiles(
        [
            ("Mean errors at or below the paper's", f"{(to_paper <= 1).sum()} of {len(ratios)}"),
            ("Against the paper's", f"{to_paper.min():.2f} to {to_paper.max():.2f} times"),
            ("Against the DC PTDF's", f"{to_ptdf.min():.2%} to {to_ptdf.max():.2%}"),
        ]
    )
    yield element("h2", "Table I")
    yield element(
        "p",
        f"Each figure has the published one to its right. Each case adds {DRAWS_PER_BUS} draws a bus to "
        f"learn from, and {UNSEEN_DRAWS:,} unseen ones to measure on, at lower loads than the case before.",
    )
    yield page.table(*tables.table_one(findings))
    yield element("p", "Generators follow the load only where the slack bus alone cannot balance it.")
    yield page.table(*tables.set_up(findings))


def _other_models(findings: Sequence[Findings]) -> Iterator[Html]:
    if (table := tables.other_models(findings)).rows:
        yield element("h2", "Other linear models")
        yield element(
            "p",
            "Case II. Min-max is equation 4, on the same draws as LSDF. The Taylor AC-PTDF is the tangent of "
            "the AC flows in the middle of the load range.",
        )
        yield page.table(*table)


def _readings(findings: Sequence[Findings]) -> Iterator[Html]:
    if (table := tables.readings(findings)).rows:
        yield element("h2", "Other readings of the set-up")
        yield element(
            "p",
            "Case III, with each figure as a multiple of the published one. Generators are fixed, follow the "
            "level, or follow the total load. The distance is the typical factor between a row's four "
            "figures and the published ones, so the reading with the least comes closest.",
        )
        yield page.table(*table)


def _worst_cases(findings: Sequence[Findings]) -> Iterator[Html]:
    if (table := tables.worst_cases(findings)).rows:
        yield element("h2", "The worst-case iteration")
        yield element(
            "p",
            "Case II. Equations 1 to 3 fit each row to the worst loads found so far, and then search for "
            "worse ones. Usual loads are unseen draws. Worst-case loads are searched afresh for each model "
            "and row. The search is local, so the true worst case may be worse still.",
        )
        yield page.table(*table)


def _transfers(findings: Sequence[Findings]) -> Iterator[Html]:
    if (table := tables.transfers(findings)).rows:
        yield element("h2", "Transfers and meter noise")
        yield element(
            "p",
            "The paper tries neither. The transfer error is the worst row's when 50 MW move between two "
            "generators, averaged over random pairs. Plain factors can predict flows well and still miss "
            f"it. Here generators follow the load, and R is {trust.SCENARIO.load_range:.0%}.",
        )
        yield page.table(*table)


def _branches(findings: Findings) -> Iterator[Html]:
    result = findings.results[DETAILED_CASE]
    figure, axes = page.panels(2, height=4.2)
    for panel, errors, (name, colour) in zip(axes, (result.lsdf, result.ptdf), _MODELS, strict=True):
        edges = np.arange(len(errors.mean) + 1) + 0.5
        panel.stairs(errors.max, edges, fill=True, lw=0.7, color=colour, alpha=0.35, label="maximum")
        panel.stairs(errors.mean, edges, fill=True, lw=0.7, color=colour, label="mean")
        panel.set(ylabel=f"{name} (MW)", xlim=(edges[0], edges[-1]))
        panel.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
    axes[-1].set_xlabel("Branch")
    yield element("h2", f"Error of each branch: {findings.system.name}, case II")
    yield page.chart(figure)


def _convergence(name: str, convergence: Convergence) -> Iterator[Html]:
    figure, axes = page.panels(1, 3)
    labels = ("Convergence indicator (equation 21)", "Mean error (MW)", "Maximum error (MW)")
    for panel, label, values, limit in zip(
        axes, labels, convergence.measures.T, convergence.limit, strict=True
    ):
        panel.plot(convergence.draws, values, color=LSDF_COLOUR, marker=".")
        panel.axhline(limit, color=page.MUTED_COLOUR, linestyle="--")
        panel.set(title=label, xscale="log", xlabel="Draws")
    yield element("h2", f"Convergence: {name}")
    yield element(
        "p",
        f"Draws from {convergence.population:,} combinations of the loads, at R = {LOAD_RANGE:.0%}. "
        "Errors are over all of them, and the dashed line is the fit to all of them.",
    )
    yield page.chart(figure)


def _factors(comparison: Comparison) -> Iterator[Html]:
    figure, (in_order, spread) = page.panels(1, 2, height=3.4)
    factors = [comparison.models[name].factors.ravel() for name, _ in _MODELS]
    bins = np.histogram_bin_edges(np.concatenate(factors), 41).tolist()
    for values, (name, colour) in zip(factors, _MODELS, strict=True):
        in_order.plot(values, ".", color=colour, markersize=2)
        spread.hist(values, bins, histtype="step", color=colour, label=name, log=True)
    in_order.set(xlabel="Element, row by row", ylabel="Factor")
    spread.set(xlabel="Factor", ylabel="Elements")
    spread.legend(frameon=False)
    yield element("h2", f"The factors: {_FACTOR_SYSTEM}, case II")
    yield page.chart(figure)
