"""Factor sets that between them use every part of the factor file."""

from dataclasses import replace
from functools import cache

import numpy as np

from lsdf_stream import Network, fit
from lsdf_stream.model.disputes import Disputes
from tests.support.dc_grids import DcGrid
from tests.support.questions import STATION, STATION_MW, lossless_set, parameters_of, uncertain

GRID = DcGrid.meshed(6)
ENDPOINTS = Network(tuple(replace(each, r_pu=None, x_pu=None) for each in GRID.network.branches))
LOOP = np.tile([1.0] * 6 + [0.0] * 2, 2) * np.repeat([1, -1], 8)  # one MW round the ring, by row


def _station():
    """The file's reactances are off, and the learned ones are right."""
    scales = np.random.default_rng(0).uniform(0.7, 1.4, len(STATION.branches))
    branches = (
        replace(each, x_pu=each.x_pu * scale, rating_mw=190.0, name=f"Süd {each.id}")
        for each, scale in zip(STATION.branches, scales, strict=True)
    )
    file = replace(
        STATION,
        branches=tuple(branches),
        coordinates=(("A1", 8.5, 47.25),),
        bus_aliases=(("alias", "B"),),
        branch_aliases=(("other", "AB"),),
    )
    learned = {"parameters": parameters_of(STATION, file), "_uncertainty": uncertain(file, 0.02)}
    return replace(lossless_set(STATION, STATION_MW, **learned), network=file)


def _controlled():
    stream, angles = GRID.stream((200,)), np.random.default_rng(0).normal(2, 1, (200, 1))
    return fit(replace(stream, flows=stream.flows + angles * LOOP, controls=("T",), control_values=angles))


def _loop_flow():
    """A constant loop flow, which plain factors can only fit into the slopes of a load that hardly moves."""
    injections = GRID.dispatch(200)
    steadier = 0.9 * (injections[:, 1].mean() - injections[:, 1])
    injections[:, :2] += np.outer(steadier, [-1, 1])
    stream = GRID.snapshots(injections)
    return fit(replace(stream, flows=stream.flows + 40 * LOOP))


@cache
def stored_sets():
    stream = GRID.stream((200,))
    anchored = fit(stream, GRID.network)
    return {
        "plain": fit(stream),
        "anchored": anchored,
        "station": _station(),
        "controlled": _controlled(),
        "loop flow": _loop_flow(),
        "disputed": replace(anchored, _disputes=Disputes(("L0",), ("B2", "B4"))),
        "endpoints, unlearned": fit(stream[:1], ENDPOINTS),
        "endpoints, learned": replace(
            anchored,
            network=ENDPOINTS,
            parameters=replace(anchored.parameters, file_x_pu=np.full(8, np.nan), in_use=True),
            _uncertainty=uncertain(ENDPOINTS, 0.02),
        ),
    }
