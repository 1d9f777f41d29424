"""What simple methods reach on the same data, so that no test needs a constant in MW."""

import numpy as np

from tests.support.learning import misses


def lstsq_error(data, other):
    """The mean error on the `other` snapshots of numpy's least squares on `data`. Both have the same ids."""
    fit = np.linalg.lstsq(data.injections, data.flows, rcond=1e-9)[0]
    return float(np.abs(other.injections @ fit - other.flows).mean())


def worst_row(factors, snapshots):
    return float(np.abs(misses(factors, snapshots)).mean(axis=0).max())
