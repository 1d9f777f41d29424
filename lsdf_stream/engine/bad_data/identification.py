"""Which meters of one snapshot are bad: the likeliest is taken out, until the rest agree."""

from typing import NamedTuple

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.detection import Filled, ResidualTest
from lsdf_stream.model.arrays import Flags, Floats, Indices

_TAILS = 4.0  # degrees of freedom of a true value about its usual one: plants do start and stop
_STALE_ODDS = 8.0  # twice the log odds in favour of a meter that still shows the last value
_MOST_FLAGGED = 0.4  # of the meters, also if they are only late
_IGNORED = 1e-8  # the weight that is left to a constraint whose topology is in doubt


class Repair(NamedTuple):
    """
    Attributes:
        flagged: the meters that the others contradict. `filled` has estimates for them.
        stale: those among them that show the value of the snapshot before.
        explained: False if no few meters explain the residuals. Then none is flagged.
    """

    filled: Filled
    flagged: Flags
    stale: Flags
    explained: bool = True

    @staticmethod
    def of_nothing(filled: Filled, *, explained: bool = True) -> "Repair":
        none = np.zeros(filled.readings.shape[1], dtype=bool)
        return Repair(filled, none, none, explained)

    @property
    def faults(self) -> int:
        """How many meters are wrong, and not merely late."""
        return int(np.count_nonzero(self.flagged & ~self.stale))

    @property
    def readings(self) -> Floats:
        return np.asarray(self.filled.readings[0])


class Past(NamedTuple):
    """The snapshot that was learned last, and the meters that are known to come a scan late."""

    readings: Floats
    late: Flags


def identify(test: ResidualTest, readings: Floats, past: Past, *, any_topology: bool = False) -> Repair:
    """With `any_topology`, only constraints that hold in all are used."""
    model, last = test.model, past.readings
    trust = np.where(model.dependent & any_topology, _IGNORED, 1.0)
    # With a network the loops only help to choose. Without one, predicted flows are most of the evidence.
    binding = ~model.dependent if any_topology or isinstance(model, Kirchhoff) else True
    weights = trust / test.variance
    flagged, late = np.zeros(len(readings), dtype=bool), past.late & ~np.isnan(readings)
    as_read = filled = test.fill(readings[None], weights)
    trust[test.loss_steps(filled.residuals)[0]] = _IGNORED
    weights = trust / test.variance
    allowed = min(3 + len(readings) // 100, len(model.layout.rows) // 4 + 1)
    while (alarms := test.alarms(filled)[0] & binding & (trust > _IGNORED)).any():
        if late.any() and not flagged.any():
            flagged |= late
        else:
            meters, error = _likeliest(
                test, filled, weights, last, flagged | np.isnan(readings) | ~model.meters_in(alarms)
            )
            flagged[meters] = True
            allowed -= not (any_topology and _is_stale(readings[meters[0]], last[meters[0]], error))
            if allowed < 0 or not error or flagged.mean() > _MOST_FLAGGED:
                return Repair.of_nothing(as_read, explained=False)
        without = np.where(flagged, np.nan, readings)[None]
        filled = test.fill(without, weights)
        weights = trust / test.variances(filled.deviations)[0]
    # An early choice can be made needless by later ones.
    needless = flagged & (np.abs(readings - filled.readings[0]) < thresholds.OUTAGE * test.meter_noise)
    if flagged.any():
        flagged &= ~needless
        filled = test.fill(np.where(flagged, np.nan, readings)[None], weights)
    return Repair(
        filled, flagged, flagged & (late | _is_stale(readings, last, readings - filled.readings[0]))
    )


def _likeliest(
    test: ResidualTest, filled: Filled, weights: Floats, last: Floats, taken: Flags
) -> tuple[list[int], float]:
    """The meter, or the two of one branch, with the largest likelihood ratio, and the size of its error.

    The ratio is `(g' W r)^2 / (g' W g)`, where g is the hypothesis's column of G.
    """
    model, readings, deviations = test.model, filled.readings[0], filled.deviations[0]
    evidence, information = model.project(weights * filled.residuals[0]), model.information(weights) + 1e-300
    first, second = _alike_ends(test, readings, last, taken)
    both = model.columns(first) - model.columns(second)
    meters = np.r_[np.arange(len(readings)), first]
    evidence = np.r_[
        np.where(taken | model.layout.is_control, 0, evidence), evidence[first] - evidence[second]
    ]
    errors = evidence / np.r_[information, weights @ both.power(2) + 1e-300]
    ratios = evidence * errors
    # Meters with the same column cannot be told apart by the residuals, but by their own histories.
    usual = (
        test.noise.spread[meters] ** 2
        + test.meter_noise[meters].clip(max=test.meter_sizes[meters]) ** 2
        + 1e-18
    )
    odds = _TAILS * np.log((usual + deviations[meters] ** 2) / (usual + (deviations[meters] - errors) ** 2))
    stale = _is_stale(readings[meters], last[meters], errors) & (test.noise.spread[meters] > 0)
    odds = np.where(stale, np.maximum(odds, _STALE_ODDS), odds).round(3)
    behind = np.where(ratios > (1 - 1e-6) * ratios.max(), 0, ratios.max() - ratios)
    best = int(np.argmax(odds - behind))
    return [int(meters[best]), *second[best - len(readings) :][: best >= len(readings)].tolist()], float(
        errors[best]
    )


def _alike_ends(test: ResidualTest, readings: Floats, last: Floats, taken: Flags) -> tuple[Indices, Indices]:
    """The branches whose two meters could have failed together: both read nothing, or both stood still."""
    other_end, noise = test.model.layout.other_end, thresholds.OUTAGE * test.meter_noise
    fallen = np.abs(readings) <= np.minimum(
        thresholds.FALLEN * np.abs(test.noise.centre), noise + thresholds.OPEN_READING
    )
    failed = (fallen | (np.abs(readings - last) <= noise)) & ~taken
    first = np.flatnonzero((other_end > np.arange(len(readings))) & failed & failed[other_end])
    return first, other_end[first]


def _is_stale(readings: Floats, last: Floats, errors: Floats | float) -> Flags:
    return np.asarray(np.abs(readings - last) < thresholds.FALLEN * np.abs(errors))
