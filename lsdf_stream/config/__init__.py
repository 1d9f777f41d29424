"""The service's settings, from a YAML file and the environment. config.yaml explains each key."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError, model_validator

from lsdf_stream.config.base import Count, Location, Seconds, Section, Words, comma_separated
from lsdf_stream.config.kafka import KafkaConfig, SchemaRegistryConfig
from lsdf_stream.engine.settings import Settings
from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits, check_grid_name
from lsdf_stream.formats.settings_file import SettingsTree, read_settings
from lsdf_stream.formats.tags.readings import TagSettings
from lsdf_stream.model.factors import Method

__all__ = [
    "Config",
    "GridConfig",
    "HttpConfig",
    "KafkaConfig",
    "LoggingConfig",
    "SchemaRegistryConfig",
    "load_config",
]

ENVIRONMENT_PREFIX = "LSDF_"
_ENGINE = Settings()


def _grid_name(name: str) -> str:
    try:
        check_grid_name(name)
    except InputError as error:
        raise ValueError(error.cause) from None
    return name


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError("there is no such code page") from None
    return name


GridName = Annotated[str, AfterValidator(_grid_name)]
Together = Annotated[tuple[str, ...], Field(min_length=1)]


class SolveConfig(Section):
    every_snapshots: Count = _ENGINE.every_snapshots
    every_seconds: Seconds = 300
    drift_ratio: Annotated[float, Field(gt=1)] = _ENGINE.drift_ratio
    forgetting: Annotated[float, Field(gt=0, le=1)] = _ENGINE.forgetting
    screening: bool = _ENGINE.screening


class TopologyConfig(Section):
    detect: bool = _ENGINE.detect_topology
    carry_over: bool = _ENGINE.carry_over
    remembered: Annotated[int, Field(ge=0)] = _ENGINE.remembered_topologies
    remembered_bytes: Annotated[int, Field(ge=0)] = _ENGINE.remembered_bytes


class GridConfig(Section):
    network: Location | None = None
    method: Method | None = None
    monitored_branches: Words = ()
    outages: Annotated[tuple[str | Together, ...], BeforeValidator(comma_separated)] = ()


class ScreenConfig(Section):
    enabled: bool = True
    every_seconds: Seconds = 5


@dataclass(frozen=True)
class TagsConfig(TagSettings):
    """With `grid` set, the snapshots topic carries that grid's tags, one or more to a message."""

    grid: GridName | None = None
    tag_map: Location | None = None
    good_quality: Words = ()
    missing_words: Words = ()

    def __post_init__(self) -> None:
        try:
            super().__post_init__()
        except InputError as error:
            raise ValueError(error.cause) from None


@dataclass(frozen=True)
class LimitsConfig(Limits):
    max_grids: int = 500
    max_memory_bytes: int = 16 << 30

    def __post_init__(self) -> None:
        for limit in fields(self):
            if getattr(self, limit.name) < 1:
                raise ValueError(f"{limit.name} must be at least 1")


class FilesConfig(Section):
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal: Literal[".", ","] | None = None


class HttpConfig(Section):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 9464
    token: SecretStr | None = None
    token_file: Location | None = None
    tls_certificate: Location | None = None
    tls_key: Location | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._read_secret("token")
        self._need_both("tls_certificate", "tls_key")
        return self


class LoggingConfig(Section):
    level: Annotated[
        Literal["debug", "info", "warning", "error"], BeforeValidator(lambda level: str(level).lower())
    ] = "info"
    format: Literal["text", "json"] = "text"


class Config(Section):
    kafka: KafkaConfig = KafkaConfig()
    schema_registry: SchemaRegistryConfig = SchemaRegistryConfig()
    solve: SolveConfig = SolveConfig()
    topology: TopologyConfig = TopologyConfig()
    grids: Mapping[GridName, GridConfig] = {}
    screen: ScreenConfig = ScreenConfig()
    tags: TagsConfig = TagsConfig()
    files: FilesConfig = FilesConfig()
    state_dir: Location = Field(Path("state"), validate_default=True)
    checkpoint_seconds: Seconds = 60
    limits: LimitsConfig = LimitsConfig()
    http: HttpConfig = HttpConfig()
    logging: LoggingConfig = LoggingConfig()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tags.grid is None and self.tags.tag_map is not None:
            raise ValueError("tags.tag_map needs tags.grid, the name of the grid that the tags describe")
        return self

    def settings(self, grid: str) -> Settings:
        """The learner's settings for one grid, named in `grids` or not."""
        own = self.grids.get(grid, GridConfig())
        return Settings(
            method=own.method,
            monitored_branches=own.monitored_branches,
            every_snapshots=self.solve.every_snapshots,
            drift_ratio=self.solve.drift_ratio,
            forgetting=self.solve.forgetting,
            screening=self.solve.screening,
            detect_topology=self.topology.detect,
            carry_over=self.topology.carry_over,
            remembered_topologies=self.topology.remembered,
            remembered_bytes=self.topology.remembered_bytes,
            max_buses=self.limits.max_buses,
            max_branches=self.limits.max_branches,
        )


def load_config(path: Path | str | None = None) -> Config:
    """The defaults, then the file, then `LSDF_SECTION__KEY` variables. Refuses what it does not know."""
    tree = SettingsTree() if path is None else read_settings(Path(path))
    tree.add_environment(os.environ, ENVIRONMENT_PREFIX, Config.model_fields)
    try:
        return Config.model_validate(tree.values, context={"folder": Path(path or ".").parent})
    except ValidationError as invalid:
        raise InputError("; ".join(_explain(error, tree) for error in invalid.errors())) from None


def _explain(error: Mapping[str, Any], tree: SettingsTree) -> str:
    """A sentence that never quotes the value, which may be a secret."""
    keys = tuple(str(key) for key in error["loc"])
    if error["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        close = get_close_matches(keys[-1], _keys_in(keys[:-1]), n=1)
        cause = f"there is no such key (is it {close[0]}?)" if close else "there is no such key"
    elif error["type"] in ("model_type", "dataclass_type", "dict_type"):
        cause = "this is a section, and takes keys of its own"
    else:
        cause = error["msg"].removeprefix("Value error, ").replace("Input should", "the value must")
    return ": ".join(part for part in (tree.place(keys), ".".join(keys), cause) if part)


def _keys_in(section: tuple[str, ...]) -> list[str]:
    kind: Any = Config.model_fields[section[0]].annotation if section else Config
    if len(section) > 1:
        kind = get_args(kind)[-1]
    return [field.name for field in fields(kind)] if is_dataclass(kind) else list(kind.model_fields)
