"""The tag map: what each SCADA name measures."""

from collections import defaultdict
from pathlib import Path

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.limits import DEFAULT_LIMITS, check_ids
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.sheets.records import Record, RecordTable
from lsdf_stream.formats.tags.switches import state_number
from lsdf_stream.formats.tags.targets import QUANTITIES, TOPOLOGY, TagMap, Target, Writing
from lsdf_stream.formats.tags.units import megawatts
from lsdf_stream.formats.text.words import PLAIN_NUMBER, squeeze
from lsdf_stream.model.spelling import composed

__all__ = ["TagMap", "read_tag_map"]

_INJECTIONS = {"generation": 1.0, "load": -1.0}
_STATES = ("closed_value", "open_value")
_TABLE = RecordTable(
    required=("tag", "quantity", "id"),
    optional=("sign", "scale", "unit", *_STATES, "default", "parallel", "path"),
    numeric=("scale",),
    other_names=dict.fromkeys(("factor", "multiplier", "gain", "scaling", "scale_factor"), "scale")
    | dict.fromkeys(("invert", "negate", "polarity", "direction"), "sign")
    | {"default_value": "default", "parallel_group": "parallel"},
)


def read_tag_map(path: Path | str, encoding: str | None = None, decimal: DecimalMark | None = None) -> TagMap:
    targets: dict[str, tuple[Target, ...]] = {}
    writing: dict[str, Writing] = {}
    unfilled: list[str] = []
    tags_of: dict[tuple[str, str], list[str]] = {}
    for record in _TABLE.read(Path(path), encoding, decimal):
        with placed(record.place):
            tag = composed(record.text("tag", ""))
            if not tag and record.text("quantity", ""):
                unfilled.append(f"{record.text('quantity')}/{record.text('id', '')}")
                continue
            target = _target(record)
            check_ids([tag], DEFAULT_LIMITS, "the tag")
            targets.setdefault(tag, ())
            if target is None:
                continue
            others = tags_of.setdefault((target.quantity, composed(target.id)), [])
            column = f"{target.quantity}/{target.id}".removesuffix("/")
            # One switch may lie on several paths of a branch, but nothing else counts twice.
            if tag in others and (not target.path or target in targets[tag]):
                raise InputError(f"the tag {tag!r} is mapped to {column} twice")
            if others and target.quantity not in ("injection", "closed"):
                raise InputError(f"{column} has two tags, {others[0]!r} and {tag!r}; only injections add up")
            others.append(tag)
            targets[tag] += (target,)
            own = _writing(record, target)
            writing[tag] = _agreed(tag, writing.get(tag, own), own)
    if not tags_of:
        raise InputError("the tag map maps no tag", place=str(path))
    with placed(str(path)):
        _check_parallel_groups(targets)
    return TagMap(targets, writing, tuple(unfilled))


def _target(record: Record) -> Target | None:
    word = squeeze(record.text("quantity"))
    if word in ("ignore", TOPOLOGY):
        return Target(TOPOLOGY, "") if word == TOPOLOGY else None
    if word not in QUANTITIES and word not in _INJECTIONS:
        known = name_some([*QUANTITIES.values(), *_INJECTIONS, TOPOLOGY, "ignore"], most=10)
        raise InputError(f"the quantity {record.text('quantity')!r} is none of {known}")
    identifier = record.text("id")
    check_ids([identifier], DEFAULT_LIMITS)
    factor = _factor(record, is_power=word != "control")
    if word == "closed":
        return _switch(record, identifier, factor)
    if record.text("parallel", ""):
        raise InputError("only switches, with the quantity closed, can be parallel")
    if word == "load" and factor < 0:
        raise InputError("a load is subtracted already; drop its minus sign, or call the quantity injection")
    return Target(QUANTITIES.get(word, "injection"), identifier, factor * _INJECTIONS.get(word, 1.0))


def _switch(record: Record, branch: str, factor: float) -> Target:
    states = state_number(record.text("closed_value", "1")), state_number(record.text("open_value", "0"))
    half_given = _has_words(record) and not all(record.text(name, "") for name in _STATES)
    if factor != 1 or states[0] == states[1] or half_given:
        raise InputError("a status takes no sign or scale; give it two different closed_value and open_value")
    parallel = record.text("parallel", "")
    # Maps made from a historian's point list often have a column `path` of their own.
    return Target("closed", branch, 1.0, states, parallel, record.text("path", "") if parallel else "")


def _factor(record: Record, *, is_power: bool) -> float:
    written = record.text("sign", "+")
    sign = _number(written + "1" * (written in ("+", "-", "\u2212")))
    if sign not in (1, -1):
        raise InputError(f"the sign {written!r} is neither 1 nor -1")
    # A control stays in its own unit, whatever that is.
    unit = megawatts(record.text("unit", "MW")) if is_power else 1.0
    if unit is None:
        raise InputError(f"the unit {record.text('unit')!r} is none of W, kW, MW and GW")
    scale = record.number("scale", 1.0)
    if scale == 0:
        raise InputError("the scale is 0; to leave a tag out, give it the quantity ignore")
    if scale != 1 and unit != 1:
        raise InputError("both the unit and the scale convert to MW; give one of them")
    return (sign or 1.0) * scale * unit


def _writing(record: Record, target: Target) -> Writing:
    worded = target.quantity == "closed" and _has_words(record) and target.states != (1, 0)
    scale = record.number("scale") if record.text("scale", "") else None
    return Writing(record.text("unit", "") or None, scale, _default(record, target), worded)


def _default(record: Record, target: Target) -> float | None:
    if not (text := record.text("default", "")):
        return None
    if target.quantity == "closed":
        if state_number(text) not in target.states:
            raise InputError(f"the default {text!r} is neither the switch's closed value nor its open one")
        return state_number(text)
    # Three digits after a mark may be thousands, and one cell cannot show which.
    grouped = len(text.replace(",", ".").partition(".")[2]) == 3 and text.lstrip("+-")[:1] != "0"
    if (number := _number(text)) is None or grouped or target.quantity == TOPOLOGY:
        raise InputError(f"the default {text!r} must be a plain number, such as 0 or 1.5")
    return number


def _agreed(tag: str, earlier: Writing, own: Writing) -> Writing:
    """What several rows of one tag say together."""
    if earlier.worded != own.worded or len({earlier.default, own.default} - {None}) > 1:
        raise InputError(f"the rows of the tag {tag!r} disagree on its default, or on whether it holds words")
    return Writing(*(new if old is None else old for old, new in zip(earlier, own, strict=True)))  # type: ignore[arg-type]


def _check_parallel_groups(targets: dict[str, tuple[Target, ...]]) -> None:
    """A group of one path is in series after all, which is what a misspelt name would bring about."""
    paths = defaultdict(set)
    for tag, own in targets.items():
        for target in own:
            if target.parallel:
                paths[composed(target.id), target.parallel].add((target.path, "" if target.path else tag))
    for (branch, group), own_paths in paths.items():
        if len(own_paths) < 2:
            raise InputError(f"the parallel group {group!r} of {branch!r} has only one switch or path")


def _has_words(record: Record) -> bool:
    return any(_number(record.text(name, "0")) is None for name in _STATES)


def _number(text: str) -> float | None:
    plain = text.replace("\u2212", "-").replace(",", ".")
    return float(plain) if PLAIN_NUMBER.fullmatch(plain) else None
