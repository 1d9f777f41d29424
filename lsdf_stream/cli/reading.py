"""The DATA argument and the flags that say how to read it, shared by every command that takes a file."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from lsdf_stream.cli.progress import progress_bar

if TYPE_CHECKING:
    from lsdf_stream.formats.options import Notes, TableOptions
    from lsdf_stream.formats.tags.targets import TagMap
    from lsdf_stream.model.network import Network
    from lsdf_stream.model.snapshots import Snapshots


@dataclass(frozen=True)
class DataFile:
    """The files that make one input, and the time range of it that is wanted."""

    paths: tuple[Path, ...]
    options: "TableOptions"
    start: str | None = None
    end: str | None = None

    @property
    def path(self) -> Path:
        """The first file, after which the input is named."""
        return self.paths[0]

    def blocks(self, notes: "Notes | None" = None) -> "Iterator[Snapshots]":
        """Read behind a progress bar. Warnings go into `notes`, or else to standard error."""
        from lsdf_stream.formats.placing import placed
        from lsdf_stream.formats.tables.reader import Notes, name_files, read_snapshots
        from lsdf_stream.formats.time_range import between
        from lsdf_stream.study.check.statuses import StatusWatch

        own, name, statuses = Notes(), name_files(self.paths), StatusWatch()
        with progress_bar(self.path.name) as progress, placed(name):
            blocks = read_snapshots(self.paths, self.options, progress, notes or own)
            for block in between(blocks, self.start, self.end, self.options):
                if notes is None:
                    statuses.add(block)
                yield block
        if notes is None:
            if own.skipped:
                typer.echo(f"lsdf-stream: skipped as no data: {', '.join(own.skipped)}", err=True)
            found = statuses.findings(tag_map=self.tag_map())
            for warning in (*own.warnings, *(finding.text for finding in found if finding.needs_attention)):
                typer.echo(f"lsdf-stream: warning: {name}: {warning}", err=True)

    def tag_map(self) -> "TagMap | None":
        from lsdf_stream.formats.tags.tag_map import read_tag_map

        options = self.options
        return read_tag_map(options.tag_map, options.encoding, options.decimal) if options.tag_map else None

    def network(self, path: Path | None) -> "Network | None":
        """The network that goes with the data, read in the same code page and with the same decimal mark."""
        if path is None:
            return None
        from lsdf_stream.formats.networks.reader import read_network

        return read_network(path, encoding=self.options.encoding, decimal=self.options.decimal)


def _file(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading the file")


def _long(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Tags and quality codes")


def _data_file(
    data: Annotated[
        list[Path],
        typer.Argument(help="CSV, Parquet, xlsx or JSON; wide or long. Several are merged by time."),
    ],
    start: Annotated[str | None, _file("Use snapshots from this time on.", "TIME", "--from")] = None,
    end: Annotated[str | None, _file("Use snapshots before this time.", "TIME", "--until")] = None,
    tag_map: Annotated[Path | None, _file("A table that translates SCADA names.", "FILE")] = None,
    timezone: Annotated[str | None, _file("Zone of times that name none; otherwise UTC.", "ZONE")] = None,
    skip_repeated_hour: Annotated[
        bool, _file("Leave out local times that happen twice.", None, "--skip-repeated-hour")
    ] = False,
    date_order: Annotated[
        Literal["day-first", "month-first", "year-first", "epoch"] | None,
        _file("How to read 01/02/2026, or 2026031300."),
    ] = None,
    decimal: Annotated[Literal[".", ","] | None, _file("Decimal mark, where no number shows it.")] = None,
    encoding: Annotated[str | None, _file("Code page of files that are not Unicode: cp1252.", "NAME")] = None,
    missing: Annotated[list[str] | None, _file("Stands for a missing value. Repeatable.", "WORD")] = None,
    sheet: Annotated[str | None, _file("Which sheet of a workbook.", "NAME")] = None,
    only_grid: Annotated[str | None, _file("Which grid, if the file holds several.", "NAME")] = None,
    time_column: Annotated[str, _file("Column of times; or two: Date,Time.", "NAME")] = "timestamp",
    tag_column: Annotated[str, _long("Column of tags; or several, joined by /: B1,B2.", "NAME")] = "tag",
    value_column: Annotated[
        str, _long("Column of values; or several, whose names end the tag.", "NAME")
    ] = "value",
    quality_column: Annotated[str, _long("Column of quality codes; or flags: iv,nt,sb.", "NAME")] = "quality",
    good_quality: Annotated[
        list[str] | None, _long("A quality code that is good. Repeatable.", "CODE")
    ] = None,
    exclude_substituted: Annotated[
        bool, _long("Take substituted and manual values as missing.", None, "--exclude-substituted")
    ] = False,
    window: Annotated[float, _file("Readings within one window make a snapshot.", "SECONDS")] = 0.0,
    window_offset: Annotated[float, _file("Start windows this much later.", "SECONDS")] = 0.0,
    hold: Annotated[float, _file("Keep a value this long if no newer one comes.", "SECONDS")] = 0.0,
) -> DataFile:
    from lsdf_stream.formats.options import TableOptions

    options = TableOptions(
        tag_map=tag_map,
        timezone=timezone,
        skip_repeated_hour=skip_repeated_hour,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        missing_words=tuple(missing or ()),
        sheet=sheet,
        only_grid=only_grid,
        time_field=time_column,
        tag_field=tag_column,
        value_field=value_column,
        quality_field=quality_column,
        good_quality=tuple(good_quality or ()),
        accept_substituted=not exclude_substituted,
        window_seconds=window,
        window_offset_seconds=window_offset,
        hold_seconds=hold,
    )
    return DataFile(tuple(data), options, start, end)


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `data: DataFile` by the DATA argument and the reading flags."""
    argument, *flags = inspect.signature(_data_file).parameters.values()
    own = [
        parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "data"
    ]
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in (argument, *own, *flags)
    ]

    @wraps(command)
    def with_flags(**values: Any) -> None:
        data = _data_file(**{parameter.name: values.pop(parameter.name) for parameter in (argument, *flags)})
        command(data=data, **values)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
