"""Whether a grid's factors can be trusted now, and if not, why. The page, API and metrics share it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from lsdf_stream.engine.outcome import Score
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.service.board import GridView, Health

State = Literal["trusted", "caution", "untrusted", "warming_up"]

# A feed is silent once it has missed this many snapshots, and at least this many seconds.
MISSED_SNAPSHOTS = 3
SILENT_SECONDS = 600.0
LAG_MESSAGES = 1000
# On a lossless feed the DC PTDF is exact, and trailing it by a few kilowatts is no fault.
NEGLIGIBLE_MW = 0.01
# Just after a solve, meter noise is most of either error, so hot-start DC often leads by chance.
HOT_START_MARGIN = 1.25
UNKNOWN_REACTANCE = 0.2  # the standard error of an x, as a share of it


@dataclass(frozen=True)
class Verdict:
    """`reasons` are sentences, the gravest first."""

    state: State
    reasons: tuple[str, ...]


def judge(view: GridView, health: Health, now: float) -> Verdict:
    faults = tuple(_faults(view, health, now))
    doubts = (*_stalls(view, health), *_doubts(view))
    if faults:
        return Verdict("untrusted", faults + doubts)
    if view.factors is None or view.factors.quality == "insufficient":
        learned = view.status.snapshots_in_topology if view.status else 0
        return Verdict("warming_up", (f"Too few snapshots of this topology so far: {learned:,}.", *doubts))
    if doubts:
        return Verdict("caution", doubts)
    return Verdict("trusted", tuple(_grounds(view, view.factors)))


def idle_seconds(view: GridView, now: float) -> float | None:
    """How long ago a snapshot was last learned, as far as this process knows."""
    return seconds_since(view.snapshot_at or view.published_at, now)


def seconds_since(then: float | None, now: float) -> float | None:
    return None if then is None else max(0.0, now - then)


def mean_bound(factors: FactorSet) -> float | None:
    """The mean of the rows' 99% bounds, where they have one."""
    known = factors.bounds[np.isfinite(factors.bounds)]
    return float(known.mean()) if len(known) else None


def _faults(view: GridView, health: Health, now: float) -> Iterator[str]:
    if view.failure:
        yield sentence(f"Learning has stopped: {view.failure}")
    elif view.factors is None and view.invalidated:
        yield f"The last set was withdrawn. {sentence(view.invalidated)}"
    if not health.live:
        yield "The service's loop has stopped, so a switching would go unseen."
    idle = idle_seconds(view, now)
    if view.factors and idle and idle > max(SILENT_SECONDS, MISSED_SNAPSHOTS * _spacing(view.scores)):
        yield f"Nothing has been learned for {idle / 60:,.0f} minutes, so a switching would go unseen."
    recent = view.status and view.status.recent
    bound = mean_bound(view.factors) if view.factors else None
    if recent and bound is not None and recent.mean > bound + NEGLIGIBLE_MW:
        yield f"The recent mean error, {recent.mean:.3g} MW, exceeds the set's 99% bound of {bound:.3g} MW."


def _stalls(view: GridView, health: Health) -> Iterator[str]:
    if not health.broker_reachable:
        yield "The broker cannot be reached, so no snapshot comes in and the feed is not updated."
        return
    problems = health.problems
    if cause := problems.get("broker") or problems.get("group") or view.stalled:
        yield sentence(f"No snapshot comes in: {cause}")
    if cause := problems.get("feed") or problems.get("publishing"):
        yield sentence(f"Publishing is held up, so the feed may be out of date: {cause}")


def _doubts(view: GridView) -> Iterator[str]:
    if view.lag > LAG_MESSAGES:
        yield f"The service is {view.lag:,} messages behind, so the factors describe the past."
    if view.factors and view.factors.quality == "provisional":
        yield f"The set is provisional: {_unconfirmed(view.factors)}."
    if view.status is None:
        return
    if view.factors and view.status.held:
        yield f"Snapshots held back until it is clear whether the grid has changed: {view.status.held}."
    recent = view.status.recent
    if view.factors and recent:
        yield from islice(_better_baselines(recent), 1)
    yield from map(sentence, view.status.warnings)


def _unconfirmed(factors: FactorSet) -> str:
    learned = factors.parameters
    if factors.method == "anchored" and learned and np.median(learned.x_error) > UNKNOWN_REACTANCE:
        return "the flows have yet to show most reactances, so many transfers and outages are guesses"
    return "the snapshots of this topology have not yet confirmed it"


def _better_baselines(recent: Score) -> Iterator[str]:
    for name, error, margin in (
        ("Hot-start DC", recent.hot_start_mean, HOT_START_MARGIN),
        ("The DC PTDF", recent.ptdf_mean, 1.0),
    ):
        if recent.mean > margin * error + NEGLIGIBLE_MW:
            yield f"{name} has lately done better: {error:.3g} MW against {recent.mean:.3g} MW."


def _grounds(view: GridView, factors: FactorSet) -> Iterator[str]:
    recent = view.status and view.status.recent
    error = f", and miss recent flows by {recent.mean:.3g} MW on average" if recent else ""
    network = "the learned network and " * (factors.method == "anchored" and factors.parameters is not None)
    yield f"They rest on {network}{factors.snapshots:,} snapshots of this topology{error}."
    if factors.method == "plain":
        yield "The plain method answers a transfer only where the data supports it."


def _spacing(scores: tuple[Score, ...]) -> float:
    """The usual seconds between snapshots, by their own timestamps."""
    times = np.array([score.timestamp for score in scores[-20:]], dtype="datetime64[us]")
    return float(np.median(np.diff(times) / np.timedelta64(1, "s"))) if len(times) > 1 else 0.0


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:].rstrip(".") + "."
