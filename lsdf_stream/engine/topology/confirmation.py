"""A change is believed once enough snapshots in a row have shown it."""

from collections.abc import Sequence
from dataclasses import dataclass

from lsdf_stream.engine.ingest.alignment import Sample
from lsdf_stream.engine.topology.identity import Change
from lsdf_stream.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Held:
    """A snapshot that shows a change. `fits` says that it would also pass for one of the present topology."""

    sample: Sample
    repaired: Floats
    change: Change
    fits: bool


def lasting_change(held: Sequence[Held]) -> Change:
    """What the first snapshot shows, and all the others still do.

    >>> first, both = Change(opened=frozenset("A")), Change(opened=frozenset("AB"))
    >>> lasting_change([Held(None, None, each, False) for each in (first, first, both)]).opened
    frozenset({'A'})
    """
    change = held[0].change
    for later in held[1:]:
        change = change.shared_with(later.change)
    if change.unnamed and held[-1].change.is_named:
        return Change()  # The later snapshots can name it, or something else has followed.
    if not change and not any(each.fits for each in held) and held[0].change.split:
        return Change(unnamed="change", near=(held[0].change.split.bus,))
    return change


def before_the_next(held: Sequence[Held], change: Change) -> int:
    """How many of the snapshots show this change and no further one, as the later ones of a cascade do."""
    seen = held[0].change.opened | held[0].change.closed | change.opened | change.closed
    further = (at for at, each in enumerate(held) if (each.change.opened | each.change.closed) - seen)
    return next(further, len(held))
