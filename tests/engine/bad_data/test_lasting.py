"""Meters that stand still, or that have been wrong from the start."""

import numpy as np
import pytest

from lsdf_stream.engine.bad_data.lasting import frozen_meters, wrong_from_the_start
from tests.support.stages import FROM_ENDS, USUAL, Stage, carrying, ends, moved, without

SWINGS = np.random.default_rng(0).normal(0, 20, 24)


def frozen(stage, *meters, source=0, sink=1, scale=1.0, noisy=None):
    """Power swings between two buses, every meter has some noise, and these stand still."""
    rng = np.random.default_rng(1)
    readings = np.array([stage.read(moved(scale * mw, source, sink)) for mw in SWINGS])
    readings += rng.normal(0, 0.05, readings.shape) * (stage.centre != 0)
    if noisy:
        readings[:, stage.layout.position[noisy]] += rng.normal(0, 20, len(readings))
    still = [stage.layout.position[meter] for meter in meters]
    readings[:, still] = stage.centre[still]
    return [stage.layout.meters[meter] for meter in frozen_meters(stage.test, readings)]


@pytest.mark.parametrize("meter", ["injection/B1", "flow_to/L0"])
def test_a_meter_that_stands_still_while_its_value_moves_is_frozen(meter):
    assert frozen(Stage(), meter, "injection/B4") == [meter]


def test_a_meter_that_stands_still_within_the_noise_is_not_frozen():
    assert frozen(Stage(), "injection/B1", scale=0.02) == []


def test_a_meter_that_stands_still_within_its_rounding_is_not_frozen():
    stage = Stage(noise=0.0, resolution=10.0)
    stage.test.relative_noise = 1e-4
    assert frozen(stage, "injection/B1", scale=0.2) == []


def test_a_junction_is_not_frozen_whatever_its_balance():
    assert frozen(Stage(), "injection/B7", sink=7) == []


def test_of_meters_in_one_balance_the_one_that_stands_still_is_frozen_but_two_are_not():
    stage = Stage(rows=("flow_from/L12",))
    assert frozen(stage, "injection/B4", sink=4) == ["injection/B4"]
    assert frozen(stage, "injection/B4", "injection/B2", sink=4) == []


def test_a_meter_that_stands_still_beside_a_noisy_one_is_not_frozen():
    stage = Stage()
    assert frozen(stage, "flow_to/L0", noisy="injection/B1") == []


def test_without_a_network_only_the_other_end_shows_a_meter_to_be_frozen():
    stage = Stage(network=False)
    assert (frozen(stage, "flow_to/L0"), frozen(stage, "injection/B1")) == (["flow_to/L0"], [])


def from_the_start(stage, turned=(), **faults):
    readings = np.array([stage.read(USUAL * level, **faults) for level in (0.98, 1, 1.02)])
    readings[:, [stage.layout.position[meter] for meter in turned]] *= -1
    found = wrong_from_the_start(stage.model, readings, stage.test.meter_sizes)
    return [{stage.layout.meters[meter] for meter in each} for each in found]


def test_reversed_and_dead_meters_are_found_by_the_balances():
    found = from_the_start(Stage(), ["injection/B4", "flow_to/L0"], wrong={"flow_from/L13": 0})
    assert found == [{"injection/B4", "flow_to/L0"}, {"flow_from/L13"}]


def test_an_open_branch_with_a_little_imbalance_has_no_dead_meter():
    stage = Stage(out=["L9"], rows=FROM_ENDS)
    assert from_the_start(stage, off={"injection/B2": 1, "injection/B6": -1}) == [set(), set()]


def test_a_meter_whose_sign_explains_only_part_of_an_imbalance_is_not_reversed():
    assert (
        from_the_start(Stage(), off={"injection/B1": -500}, wrong=dict.fromkeys(ends("L12"), 0))[0] == set()
    )


def test_of_two_meters_that_explain_an_imbalance_alike_neither_is_reversed():
    stage = Stage(rows=without("flow_to/L12", *ends("L2", "L3")), network=False)
    assert from_the_start(stage, ["flow_to/L0"]) == [set(), set()]


def test_without_a_network_one_balance_does_not_show_an_injection_to_be_reversed():
    assert from_the_start(Stage(network=False), ["injection/B0"]) == [set(), set()]


def test_a_meter_that_stands_still_between_a_noisy_loss_and_a_noisy_load_is_not_frozen():
    stage, rng = Stage(noise=2.0), np.random.default_rng(0)
    first, second = np.linalg.qr(rng.standard_normal((24, 2)))[0].T * 400
    readings = stage.centre + rng.normal(0, 0.05, (24, len(stage.centre)))
    readings[:, stage.layout.position["flow_to/L12"]] = stage.value(stage.centre, "flow_to/L12")
    readings[:, [stage.layout.position[name] for name in ("flow_from/L12", "injection/B3")]] += first[:, None]
    readings[:, stage.layout.position["injection/B8"]] -= 0.4 * first + 0.9 * second
    assert frozen_meters(stage.test, readings) == []


def test_an_unmetered_load_does_not_make_a_meter_seem_dead():
    """L9 is idle and has one meter. Unmetered injections at its ends look like a flow on it."""
    usual = carrying(0, 9, 2, 6)
    stage = Stage(usual=usual, rows=without("flow_to/L9"))
    metering = stage.model.physics.metering
    metering.unfed_nodes = np.isin(np.arange(len(usual)), metering.dc.nodes(["B2", "B6"]))
    assert from_the_start(stage, off={"injection/B2": 60, "injection/B6": -60}) == [set(), set()]
