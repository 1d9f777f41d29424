"""What a feed makes of the truth: noise, gross errors, blanks and faulty meters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.rows import INJECTION
from lsdf_stream.model.snapshots import Snapshots

_GROSS_MW = (100.0, 1000.0)


@dataclass(frozen=True)
class Meters:
    """
    Attributes:
        noise: the standard deviation of Gaussian noise, as a share of each value.
        gross_errors: the share of snapshots in which one value is off by 100 to 1,000 MW.
        blanks: the share of all values that are missing.
    """

    noise: float = 0.0
    gross_errors: float = 0.0
    blanks: float = 0.0

    def __post_init__(self) -> None:
        for name, share in vars(self).items():
            if not 0 <= share <= 1:
                raise InputError(f"{name} is a share from 0 to 1 (0.01 is 1%), not {share}")

    def read(self, truth: Snapshots, rng: np.random.Generator) -> Snapshots:
        if self == Meters():
            return truth
        # A generator for each kind of fault, so that adding one kind leaves the others as they were.
        noise, gross, blanks = rng.spawn(3)
        values = meter_values(truth)
        if self.noise:
            values *= 1 + self.noise * noise.standard_normal(values.shape)
        hit, meter, size, sign = gross.random((len(values), 4)).T
        error = np.copysign(np.interp(size, (0, 1), _GROSS_MW), sign - 0.5) * (hit < self.gross_errors)
        values[np.arange(len(values)), (meter * values.shape[1]).astype(np.intp)] += error
        if self.blanks:
            values[blanks.random(values.shape) < self.blanks] = np.nan
        return with_meter_values(truth, values)


class FaultyMeters:
    """Applies lasting faults to consecutive blocks. A frozen meter repeats its first faulty reading."""

    def __init__(self) -> None:
        self._frozen: dict[str, float] = {}

    def read(self, block: Snapshots, truth: Snapshots, faults: Mapping[str, str]) -> Snapshots:
        self._frozen = {meter: mw for meter, mw in self._frozen.items() if faults.get(meter) == "freeze"}
        if not faults:
            return block
        values = meter_values(block)
        for column, meter in enumerate(meter_names(block)):
            match faults.get(meter):
                case "freeze":
                    values[:, column] = self._frozen.setdefault(meter, meter_values(truth[:1])[0, column])
                case "zero":
                    values[:, column] = 0.0
                case "lose":
                    values[:, column] = np.nan
                case "reverse":
                    values[:, column] *= -1
        return with_meter_values(block, values)


def meter_names(block: Snapshots) -> tuple[str, ...]:
    return (*(INJECTION + bus for bus in block.buses), *block.rows)


def meter_values(block: Snapshots) -> Floats:
    """A copy of the injections and then the flows, a column for each meter."""
    return np.hstack([block.injections, block.flows])


def with_meter_values(block: Snapshots, values: Floats) -> Snapshots:
    return replace(block, injections=values[:, : len(block.buses)], flows=values[:, len(block.buses) :])
