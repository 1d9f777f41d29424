"""SCADA meters: gain errors, noise and dead bands, which are applied apart from the power flows."""

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.rows import other_ends
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.meters import meter_values, with_meter_values

_GAIN_ERROR = 0.005
_NOISE_OF_READING, _NOISE_OF_RANGE = 0.004, 0.001
_DEAD_BAND = 0.002  # of the range
_SMALLEST_MW = 1e-4  # below which a power flow's result is rounding


class Scada:
    """One meter for each injection and flow. It reads consecutive blocks, however they are cut.

    A meter's range is the most that it sees in `sample`. An open branch reads Gaussian noise of
    `open_noise_mw`, and so exactly zero by default.
    """

    def __init__(self, sample: Snapshots, seed: int = 0, open_noise_mw: float = 0.0) -> None:
        if not 0 <= open_noise_mw < np.inf:
            raise InputError(f"the noise on open branches is a number of MW from 0 on, not {open_noise_mw}")
        self.range: Floats = np.abs(meter_values(sample)).max(axis=0)
        self._rng, self._open_noise_mw = np.random.default_rng(seed), open_noise_mw
        self._gain = 1 + _GAIN_ERROR * self._rng.standard_normal(len(self.range))
        self._reported = np.full(len(self.range), np.inf)

    def read(self, truth: Snapshots) -> Snapshots:
        true = meter_values(truth)
        noise = self._rng.standard_normal(true.shape)
        values = true * self._gain + noise * (_NOISE_OF_READING * np.abs(true) + _NOISE_OF_RANGE * self.range)
        values[:, self.range < _SMALLEST_MW] = 0
        is_open = np.zeros(true.shape, dtype=bool)
        is_open[:, len(truth.buses) :] = (truth.flows == 0) & (truth.flows[:, other_ends(truth.rows)] == 0)
        values[is_open] = self._open_noise_mw * noise[is_open] + 0.0
        for now, opened in zip(values, is_open, strict=True):
            unmoved = (np.abs(now - self._reported) < _DEAD_BAND * self.range) & ~opened
            now[unmoved] = self._reported[unmoved]
            self._reported = now.copy()
        return with_meter_values(truth, values)


def scada(truth: Snapshots, seed: int = 0, open_noise_mw: float = 0.0) -> Snapshots:
    """A whole run as SCADA meters read it."""
    return Scada(truth, seed, open_noise_mw).read(truth)
