"""Network files of every form, told apart by their suffix."""

from os import PathLike
from pathlib import Path

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.formats.networks.matpower import parse_matpower
from lsdf_stream.formats.networks.powsybl_file import load, powsybl_format
from lsdf_stream.formats.networks.powsybl_net import convert_network
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.text.decoding import read_text
from lsdf_stream.model.network import Network

CASE_SUFFIXES = (".json", ".m")
_SAVE_AS = {".mat": "as .m with MATPOWER's savecase", ".p": "with pandapower.to_json"}


def read_network(
    path: str | PathLike[str], encoding: str | None = None, decimal: DecimalMark | None = None
) -> Network:
    """Read a branch table, a pandapower `.json` file or a MATPOWER `.m` case.

    With the extra `powsybl`, also CGMES, PSS/E RAW, UCTE and XIIDM. `encoding` is the code page of a
    file that is not Unicode, and `decimal` the decimal mark of a branch table that leaves it in doubt.
    """
    path = Path(path)
    if path.suffix.lower() in CASE_SUFFIXES:
        return read_case(path, encoding).network
    if format_name := powsybl_format(path):
        try:
            return convert_network(load(path, format_name, encoding))
        except InputError as error:
            raise InputError(error.cause, place=error.place or str(path)) from None
    if advice := _SAVE_AS.get(path.suffix.lower()):
        raise InputError(f"this form is not read; save the network {advice}", place=str(path))
    from lsdf_stream.formats.networks.branch_table import read_branch_table

    return read_branch_table(path, encoding, decimal)


def read_case(path: Path, encoding: str | None = None) -> AcCase:
    """A pandapower or MATPOWER file, with its operating point."""
    suffix = path.suffix.lower()
    if suffix not in CASE_SUFFIXES:
        raise InputError(
            "only a pandapower .json or a MATPOWER .m file has loads to simulate", place=str(path)
        )
    text = read_text(path, encoding, comment="%" if suffix == ".m" else None)
    try:
        return parse_matpower(text) if suffix == ".m" else _parse_pandapower(text)
    except InputError as error:
        raise InputError(error.cause, place=str(path)) from None


def _parse_pandapower(text: str) -> AcCase:
    # Importing pandapower takes seconds, so only its own files pay for it.
    from lsdf_stream.formats.networks.pandapower_json import parse_net
    from lsdf_stream.formats.networks.pandapower_net import convert_net

    try:
        return convert_net(parse_net(text))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, UserWarning) as error:
        # pandapower has no error type for tables that make no sense.
        raise InputError(f"pandapower cannot model this network ({type(error).__name__}: {error})") from error
