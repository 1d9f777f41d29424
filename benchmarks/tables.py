"""Results as Markdown, a row at a time."""

import numpy as np


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [*map(str, row), *[""] * (len(header) - len(row))]
        print(f"| {' | '.join(cells)} |", flush=True)


def ratio(value):
    return "-" if np.isnan(value) else f"{value:.2f}"


def percent(share):
    return "-" if np.isnan(share) else f"{share:.1%}"


def geometric_mean(rows):
    """Of each column."""
    return np.exp(np.log(rows).mean(axis=0))


def share_of(part, whole):
    return f"{part} of {whole} ({part / whole:.1%})" if whole else "-"
