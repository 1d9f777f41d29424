"""The obvious program: pandas reads a table, and numpy's least squares gives the factors."""

import sys

import numpy as np
import pandas as pd


def main(data: str, out: str) -> None:
    table = pd.read_csv(data)
    injections, flows = (table.filter(regex=f"^{kind}").to_numpy() for kind in ("injection/", "flow_"))
    np.savez(out, factors=np.linalg.lstsq(injections, flows, rcond=1e-9)[0].T)


if __name__ == "__main__":
    main(*sys.argv[1:])
