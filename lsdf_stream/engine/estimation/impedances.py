"""One model of the grid for all topologies: each branch's r and x, learned from the flows."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from lsdf_stream.engine import thresholds
from lsdf_stream.model.arrays import Floats, scaled
from lsdf_stream.model.metering import Metering, losses
from lsdf_stream.model.network import Network
from lsdf_stream.model.parameters import Parameters
from lsdf_stream.model.physics import Physics
from lsdf_stream.model.reactances import LoopSums, fit_reactances, hourly_swings
from lsdf_stream.model.resistances import LossSums
from lsdf_stream.model.uncertainty import FILE_SPREAD

_GUESS_SPREAD = 1.0  # of log x, for a branch that has no impedance
_KNOWN_SPREAD = 1e-3  # for the degrees of a phase shifter
_GROWTH = 1.25  # a fit changes little until its sums have grown, so the cost of fitting fades away
_LONGEST_WAIT = 1024  # snapshots between fits
_SCORE_MEMORY = 0.9  # the weight that earlier scores keep at each fit


@dataclass(eq=False)
class Impedances:
    """
    Attributes:
        draws: samples of the error in log x (draws x branches).
        lossy: False for a feed from a DC model, to which the file's resistances do not apply.
        scores: the recent flow errors of the learned values and of the file's, on unseen snapshots.
        count, next_fit: the snapshots in the sums, and how many call for the next fit.
    """

    resistances: Floats
    reactances: Floats
    r_error: Floats
    draws: Floats
    losses: LossSums
    loops: LoopSums = field(default_factory=LoopSums)
    lossy: bool = True
    scores: Floats = field(default_factory=lambda: np.zeros(2))
    count: int = 0
    next_fit: int = 0
    fits: int = 0

    @staticmethod
    def of_file(metering: Metering, inputs: Floats, flows: Floats) -> "Impedances":
        network = metering.dc.network
        implied = losses(network.resistances, metering.branch_flows(inputs, flows)).sum(axis=0)
        measured = inputs[:, : metering.buses].sum(axis=1)
        lossy = bool(np.median(np.abs(measured)) >= 0.05 * np.median(implied))
        spread = _spread(network)
        draws = np.random.default_rng(0).standard_normal((32, len(spread))) * spread
        r = network.resistances * lossy
        return Impedances(
            r, network.reactances.copy(), 1.5 * spread * r, draws, LossSums.empty(len(r)), lossy=lossy
        )

    @property
    def in_use(self) -> bool:
        return bool(self.scores[0] <= self.scores[1])

    @property
    def x_error(self) -> Floats:
        return np.asarray(np.sqrt(np.mean(self.draws**2, axis=0)))

    def physics(self, metering: Metering) -> Physics:
        """The learned values, unless the file's score better."""
        return Physics(metering, self.resistances, self.reactances) if self.in_use else self._file(metering)

    def add(self, metering: Metering, inputs: Floats, flows: Floats, resolution: float) -> None:
        """Add a stretch of one topology to the sums. The feed rounds to `resolution`."""
        middle = metering.branch_flows(inputs, flows, self.resistances)
        paired = (metering.ends == 2) & metering.dc.closed
        loss = abs(metering.to_rows).T @ flows.T
        self.losses.add(paired, middle, loss)
        # The two ends of a branch have independent noises, so their sum shows how large those are.
        noise = paired * np.sum(hourly_swings(loss - losses(self.resistances, middle)) ** 2, axis=1) / 4
        noise += len(flows) * resolution**2 / 12
        # A branch that carries nothing may be open, and then its loops are none.
        usable = metering.observable & (np.mean(middle**2, axis=1) > 4 * noise / len(flows) + 1e-12)
        loops = metering.loops[abs(metering.loops) @ ~usable == 0]
        shifts = metering.shifts.tocoo()
        terms = np.vstack([middle, np.zeros_like(middle) if shifts.nnz else middle[:0]])
        if shifts.nnz:
            terms[len(middle) :] = metering.shifts @ inputs.T
            moving = np.ptp(terms[len(middle) :], axis=1) > 0
            loops = sparse.hstack([loops, scaled(loops, columns=moving.astype(float))], format="csr")
            loops.eliminate_zeros()
        sizes = np.r_[metering.magnitudes(inputs, middle), np.mean(terms[len(middle) :] ** 2, axis=1)]
        self.loops.add(loops, terms, _twice(noise, 0.0), sizes, _twice(self.reactances, 1.0))
        self.count += len(flows)

    def refit(self, metering: Metering, inputs: Floats, flows: Floats) -> float:
        """Score the present values on a stretch, and fit anew. Returns the typical change in log x."""
        network, before = metering.dc.network, self.reactances
        spread = _spread(network)
        if (spread == FILE_SPREAD).all():
            both = Physics(metering, self.resistances, self.reactances), self._file(metering)
            errors = [np.abs(np.diff(each.residuals(inputs, flows), axis=0)).sum() for each in both]
            self.scores = _SCORE_MEMORY * self.scores + np.array(errors, dtype=np.float32)
        fit = fit_reactances(
            self.loops,
            _twice(before, 1.0),
            _twice(network.reactances, 1.0),
            _twice(spread, _KNOWN_SPREAD),
            steps=4,
        )
        self.reactances, self.draws = fit.values[: len(before)], fit.draws[:, : len(before)].copy()
        given = np.array([branch.r_pu is not None for branch in network.branches])
        guess = self.losses.usual_ratio(self.reactances) * np.abs(self.reactances)
        prior = np.where(given, network.resistances * self.lossy, guess)
        width = 1.5 * np.where(given, FILE_SPREAD, _GUESS_SPREAD) * np.abs(prior) + 1e-4
        self.resistances, self.r_error = self.losses.fit(prior, width)
        self.fits += 1
        self.next_fit = min(int(self.count * _GROWTH), self.count + _LONGEST_WAIT)
        return float(np.sqrt(np.mean(np.log(self.reactances / before) ** 2)))

    def contradicted(self, network: Network) -> dict[str, float]:
        """The branches whose x is grossly wrong in the file, with the multiple that the flows call for."""
        multiples = self.reactances / network.reactances
        off = np.abs(np.log(multiples))
        wrong = (off > np.log(thresholds.WRONG_REACTANCE) + 3 * self.x_error) & (
            _spread(network) == FILE_SPREAD
        )
        return {network.branches[k].id: float(multiples[k]) for k in np.flatnonzero(wrong & self.in_use)}

    def parameters(self, network: Network) -> Parameters:
        given = np.array([(branch.r_pu, branch.x_pu) for branch in network.branches], dtype=float)
        ids = tuple(branch.id for branch in network.branches)
        learned = self.resistances, self.reactances, self.r_error, self.x_error
        return Parameters(ids, *learned, given[:, 0], given[:, 1], self.in_use)

    def _file(self, metering: Metering) -> Physics:
        network = metering.dc.network
        return Physics(metering, network.resistances * self.lossy, network.reactances)


def _spread(network: Network) -> Floats:
    return np.array([FILE_SPREAD if branch.x_pu else _GUESS_SPREAD for branch in network.branches])


def _twice(by_branch: Floats, for_shifts: float) -> Floats:
    """The terms of the loops are each branch's flow, and then each branch's phase shift."""
    return np.pad(by_branch, (0, len(by_branch)), constant_values=for_shifts)
