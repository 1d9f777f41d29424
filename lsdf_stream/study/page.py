"""The parts of a report: one HTML file with its charts inline, which asks the network for nothing."""

from collections.abc import Iterable, Sequence
from html import escape
from io import StringIO
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING

# matplotlib is slow to load, and only the paper's report needs it.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LSDF_COLOUR, PTDF_COLOUR, MUTED_COLOUR = "#0b63b6", "#d9730d", "#667085"
HOT_START_COLOUR, ALARM_COLOUR = "#7a5af8", "#c01048"

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2433; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin: 2.2rem 0 .4rem; }
svg { width: 100%; height: auto; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e4e7ec; text-align: left; vertical-align: top; }
th { color: #667085; font-weight: 600; vertical-align: bottom; }
.number { text-align: right; } td.number { white-space: nowrap; }
td:first-child { min-width: 7rem; } time { white-space: nowrap; }
dl { display: flex; flex-wrap: wrap; gap: .7rem; }
dl div { background: #f4f6f9; border-radius: 6px; padding: .5rem .9rem; }
dt { color: #667085; font-size: .85rem; } dd { margin: 0; font-size: 1.2rem; font-weight: 600; }
.warning { background: #fff6e5; border-left: 4px solid #d9730d; padding: .5rem .9rem; }
small { display: block; color: #667085; }
.diagram { max-height: 36rem; }
.diagram path, .keys path { fill: none; stroke-linecap: round; vector-effect: non-scaling-stroke; }
.keys span { display: inline-block; margin-right: 1rem; } .keys svg { width: 24px; margin-right: .3rem; }
.narrow, .local, body:has(#local:checked) .utc { display: none; }
body:has(#local:checked) .local { display: revert; }
@media (max-width: 640px) {
  body { padding: 0 .6rem; } .narrow { display: block; } .wide { display: none; }
  table { width: 100%; font-size: .8rem; overflow-wrap: anywhere; }
  th, td { padding: .25rem; } th { overflow-wrap: normal; }
  td:first-child { min-width: 4.6rem; }
  .stacked tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #e4e7ec; }
  .stacked td { border: 0; } .stacked td:last-child { width: 100%; } .stacked tr:has(th) { display: none; }
}
"""


class Html(str):
    """Markup that is safe as it stands. All other text is escaped on its way into a page."""


Cell = str | int | float


def element(name: str, *content: str, css: str = "") -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    return Html(f'<{name} class="{css}">{inner}</{name}>' if css else f"<{name}>{inner}</{name}>")


def show(value: Cell) -> str:
    """Text as it is, and a number to three figures.

    >>> [show(value) for value in (0.012345, 1234.5, 1234, float("nan"))]
    ['0.0123', '1,234', '1,234', 'n/a']
    """
    if isinstance(value, str):
        return value
    if not isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Html:
    body = list(rows)
    styles = ["number" if body and not isinstance(body[0][k], str) else "" for k in range(len(header))]

    def line(tag: str, cells: Sequence[Cell]) -> Html:
        return element("tr", *(element(tag, show(c), css=css) for c, css in zip(cells, styles, strict=True)))

    return element("div", element("table", line("th", header), *(line("td", r) for r in body)), css="table")


def markdown(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """The same table for a terminal or a document.

    >>> print(markdown(("Grid", "MW"), [("case5", 0.0123)]))
    | Grid  | MW     |
    |-------|--------|
    | case5 | 0.0123 |
    """
    lines = [list(header), *([show(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    first, *rest = (f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    return "\n".join([first, f"|{'|'.join('-' * (width + 2) for width in widths)}|", *rest])


def tiles(facts: Iterable[tuple[str, Cell]]) -> Html:
    return element("dl", *(element("div", element("dt", k), element("dd", show(v))) for k, v in facts))


def panels(
    rows: int = 1, columns: int = 1, *, height: float = 3.0, width: float = 11.0
) -> "tuple[Figure, list[Axes]]":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex="col").flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e4e7ec", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def chart(figure: "Figure") -> Html:
    from matplotlib import rc_context

    buffer = StringIO()
    with rc_context({"svg.hashsalt": "lsdf"}):  # the same chart gives the same bytes
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    drawing = buffer.getvalue()
    return Html(drawing[drawing.index("<svg") :])


def write_page(path: Path, title: str, parts: Iterable[Html]) -> None:
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{element('title', title)}<style>{_STYLE}</style>"
    )
    page = "\n".join([head, element("h1", title), *parts, "</html>\n"])
    path.write_text(page, encoding="utf-8", errors="replace")
