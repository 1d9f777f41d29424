"""The tag map: what each SCADA name measures."""

from pathlib import Path

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.limits import DEFAULT_LIMITS, check_ids
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.sheets.records import Record, RecordTable
from lsdf_stream.formats.tags.targets import QUANTITIES, TOPOLOGY, TagMap, Target
from lsdf_stream.formats.text.words import squeeze

__all__ = ["TagMap", "read_tag_map"]

_MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
_INJECTIONS = {"generation": 1.0, "load": -1.0}
_TABLE = RecordTable(
    required=("tag", "quantity", "id"),
    optional=("sign", "scale", "unit", "closed_value", "open_value"),
    numeric=("scale", "closed_value", "open_value"),
    other_names=dict.fromkeys(("factor", "multiplier", "gain", "scaling", "scale_factor"), "scale")
    | dict.fromkeys(("invert", "negate", "polarity", "direction"), "sign"),
)
_SIGNS = {"": 1.0, "+": 1.0, "1": 1.0, "+1": 1.0, "-": -1.0, "-1": -1.0}


def read_tag_map(path: Path | str, encoding: str | None = None, decimal: DecimalMark | None = None) -> TagMap:
    targets: dict[str, tuple[Target, ...]] = {}
    tags_of: dict[tuple[str, str], list[str]] = {}
    for record in _TABLE.read(Path(path), encoding, decimal):
        with placed(record.place):
            tag, target = record.text("tag"), _target(record)
            check_ids([tag], DEFAULT_LIMITS, "the tag")
            targets.setdefault(tag, ())
            if target is None:
                continue
            others = tags_of.setdefault((target.quantity, target.id), [])
            column = f"{target.quantity}/{target.id}".removesuffix("/")
            if tag in others:
                raise InputError(f"the tag {tag!r} is mapped to {column} twice")
            if others and target.quantity not in ("injection", "closed"):
                raise InputError(f"{column} has two tags, {others[0]!r} and {tag!r}; only injections add up")
            others.append(tag)
            targets[tag] += (target,)
    if not tags_of:
        raise InputError("the tag map maps no tag", place=str(path))
    return TagMap(targets)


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
        states = record.number("closed_value", 1.0), record.number("open_value", 0.0)
        if factor != 1 or states[0] == states[1]:
            raise InputError(
                "a status takes no sign or scale; give it two different closed_value and open_value"
            )
        return Target(word, identifier, states=states)
    if word == "load" and factor < 0:
        raise InputError("a load is subtracted already; drop its minus sign, or call the quantity injection")
    return Target(QUANTITIES.get(word, "injection"), identifier, factor * _INJECTIONS.get(word, 1.0))


def _factor(record: Record, *, is_power: bool) -> float:
    written = record.text("sign", "").replace("\u2212", "-").replace(",", ".")
    sign = _SIGNS.get(written.rstrip("0").removesuffix(".") if "1." in written else written)
    if sign is None:
        raise InputError(f"the sign {record.text('sign')!r} is neither 1 nor -1")
    # A control stays in its own unit, whatever that is.
    unit = _MEGAWATTS.get(record.text("unit", "MW").casefold()) if is_power else 1.0
    if unit is None:
        raise InputError(f"the unit {record.text('unit')!r} is none of W, kW, MW and GW")
    scale = record.number("scale", 1.0)
    if scale == 0:
        raise InputError("the scale is 0; to leave a tag out, give it the quantity ignore")
    if scale != 1 and unit != 1:
        raise InputError("both the unit and the scale convert to MW; give one of them")
    return sign * scale * unit
