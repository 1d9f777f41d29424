"""The obvious program: pandas reads a table, and a loop adds its outer products. It never solves."""

import sys

import numpy as np


def add_outer_products(a: np.ndarray, b: np.ndarray, injections: np.ndarray, flows: np.ndarray) -> None:
    for p, f in zip(injections, flows, strict=True):
        a += np.outer(p, p)
        b += np.outer(p, f)


def main(path: str) -> None:
    import pandas as pd

    table = pd.read_csv(path)
    injections, flows = (table.filter(regex=f"^{kind}").to_numpy() for kind in ("injection/", "flow_"))
    buses, rows = injections.shape[1], flows.shape[1]
    add_outer_products(np.zeros((buses, buses)), np.zeros((buses, rows)), injections, flows)


if __name__ == "__main__":
    main(sys.argv[1])
