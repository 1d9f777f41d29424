"""The AC power flow equations, solved for many operating points at once.

Nearby operating points have nearly the same Jacobian. So Newton's method solves the mean of a
group, and the group then iterates on that one factorisation (the chord method).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsdf_stream.formats.networks.ac_case import Complexes
from lsdf_stream.model.arrays import Flags, Floats

_TOLERANCE_PU = 1e-8
_NEWTON_STEPS = 15
_MOST_SETBACKS = 2  # steps that gain nothing, before a point is given up
_CHORD_STEPS = 25
# Enough voltages in a group to pay for its factorisations, and few enough to stay in the cache.
_GROUP_VOLTAGES = 60_000
_SMALLEST_GROUP = 48


class Equations:
    """Power balance at each node. Powers and voltages are per unit, nodes x operating points."""

    def __init__(self, admittance: sparse.csr_array, free_angle: Flags, free_magnitude: Flags) -> None:
        self._admittance = admittance
        self._angles = np.flatnonzero(free_angle)
        self._magnitudes = np.flatnonzero(free_magnitude)
        # Each quarter of the Jacobian has the admittance's entries, and then its diagonal once more.
        self._entries = admittance.tocoo()
        nodes = np.arange(len(free_angle))
        free = np.array([free_angle, free_magnitude])
        unknown = np.where(free, np.cumsum(free).reshape(2, -1) - 1, -1)
        rows = unknown[[0, 0, 1, 1]][:, np.concatenate([self._entries.row, nodes])].ravel()
        columns = unknown[[0, 1, 0, 1]][:, np.concatenate([self._entries.col, nodes])].ravel()
        self._kept = (rows >= 0) & (columns >= 0)
        self._places = rows[self._kept], columns[self._kept]

    def solve(self, power: Complexes, start: Complexes, order: Floats) -> Complexes:
        """Voltages, or NaN where there is no convergence. Points close in `order` should be alike."""
        voltage = np.empty_like(power)
        groups = -(-len(order) // max(_SMALLEST_GROUP, _GROUP_VOLTAGES // len(start)))
        with np.errstate(all="ignore"):  # a diverging point overflows on its way to NaN
            for group in np.array_split(np.argsort(order), groups):
                voltage[:, group], start = self._solve_group(power[:, group], start)
        return voltage

    def _solve_group(self, power: Complexes, start: Complexes) -> tuple[Complexes, Complexes]:
        """Also returns a good start for the next group. What the chord misses is tried in halves."""
        count = power.shape[1]
        voltage = np.full_like(power, np.nan)
        if centre := self._newton(power.mean(axis=1, keepdims=True), start):
            start, jacobian = centre
            voltage = self._chord(power, start, jacobian)
        missed = np.flatnonzero(np.isnan(voltage[0]))
        if count > 1 and len(missed):
            for half in np.array_split(missed, min(2, len(missed))):
                voltage[:, half] = self._solve_group(power[:, half], start)[0]
        return voltage, start

    def _newton(self, power: Complexes, voltage: Complexes) -> tuple[Complexes, Any] | None:
        jacobian, best, setbacks = None, np.inf, 0
        for _ in range(_NEWTON_STEPS):
            mismatch = self._mismatch(power, voltage)
            worst = np.abs(mismatch).max(initial=0)
            if worst < _TOLERANCE_PU:
                return voltage, jacobian or self._factorise(voltage[:, 0])
            best, setbacks = (worst, setbacks) if worst < best else (best, setbacks + 1)
            if setbacks > _MOST_SETBACKS or (jacobian := self._factorise(voltage[:, 0])) is None:
                return None
            voltage = self._step(voltage, jacobian.solve(mismatch))
        return None

    def _chord(self, power: Complexes, start: Complexes, jacobian: Any) -> Complexes:
        solved = np.full_like(power, np.nan)
        pending = np.arange(power.shape[1])
        voltage = np.repeat(start, len(pending), axis=1)
        for _ in range(_CHORD_STEPS):
            mismatch = self._mismatch(power, voltage)
            worst = np.abs(mismatch).max(axis=0, initial=0)
            done = worst < _TOLERANCE_PU
            solved[:, pending[done]] = voltage[:, done]
            going = ~done & (worst < 1e6)
            if not going.any() or jacobian is None:
                break
            if not going.all():
                pending, power, voltage, mismatch = (
                    values.compress(going, axis=-1) for values in (pending, power, voltage, mismatch)
                )
            voltage = self._step(voltage, jacobian.solve(mismatch))
        return solved

    def _mismatch(self, power: Complexes, voltage: Complexes) -> Floats:
        excess = voltage * (self._admittance @ voltage).conj() - power
        return np.concatenate([excess.real[self._angles], excess.imag[self._magnitudes]])

    def _step(self, voltage: Complexes, correction: Floats) -> Complexes:
        # The Cayley form turns a voltage by nearly the angle, keeps its length, and needs no sine.
        turn = 0.5j * correction[: len(self._angles)]
        stepped = voltage.copy()
        stepped[self._angles] *= (1 - turn) / (1 + turn)
        stepped[self._magnitudes] *= 1 - correction[len(self._angles) :]
        return stepped

    def _factorise(self, voltage: Complexes) -> Any:
        """The Jacobian by angle and by relative magnitude, or None where it is singular."""
        entries = self._entries
        terms = voltage[entries.row] * (entries.data * voltage[entries.col]).conj()
        own = voltage * (self._admittance @ voltage).conj()
        by_angle, by_magnitude = 1j * np.concatenate([-terms, own]), np.concatenate([terms, own])
        values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
        size = len(self._angles) + len(self._magnitudes)
        jacobian = sparse.csc_array((values[self._kept], self._places), shape=(size, size))
        try:
            return splu(jacobian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        except RuntimeError:
            return None
