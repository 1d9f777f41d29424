"""The service's settings, from a YAML file and the environment. config.yaml explains each key."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from lsdf_stream.engine.settings import Settings
from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits, check_grid_name
from lsdf_stream.formats.settings_file import SettingsTree, read_settings
from lsdf_stream.formats.tags.readings import TagSettings
from lsdf_stream.formats.text.decoding import read_text
from lsdf_stream.model.factors import Method

if TYPE_CHECKING:
    from lsdf_stream.feed.kafka import KafkaLog

ENVIRONMENT_PREFIX = "LSDF_"
_ENGINE = Settings()


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _servers(value: Any) -> Any:
    servers = value.split(",") if isinstance(value, str) else value
    if not isinstance(servers, list) or not servers:
        raise ValueError("give host:port, or several with commas between")
    for server in servers:
        host, _, port = str(server).strip().rpartition(":")
        if not host or "/" in host or "@" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError("each server must read host:port, with no scheme")
    return ",".join(server.strip() for server in servers)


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


def _comma_separated(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


Location = Annotated[Path, AfterValidator(_beside_the_file)]
TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
GridName = Annotated[str, AfterValidator(_grid_name)]
Words = Annotated[tuple[str, ...], BeforeValidator(_comma_separated)]
Together = Annotated[tuple[str, ...], Field(min_length=1)]
Seconds = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    def _need_both(self, one: str, other: str) -> None:
        if (getattr(self, one) is None) != (getattr(self, other) is None):
            raise ValueError(f"{one} and {other} go together")

    def _read_secret(self, name: str) -> None:
        """Fill the secret `name` from the file that `name_file` gives."""
        path = getattr(self, f"{name}_file")
        if path is not None:
            if getattr(self, name) is not None:
                raise ValueError(f"give {name} or {name}_file, not both")
            try:
                object.__setattr__(self, name, SecretStr(read_text(path).strip("\n")))
            except OSError as error:
                raise ValueError(f"{name}_file {path} cannot be read: {error.strerror}") from None
        if getattr(self, name) is not None and not getattr(self, name).get_secret_value():
            raise ValueError(f"{name} is empty")


class KafkaConfig(_Section):
    bootstrap_servers: Annotated[str, BeforeValidator(_servers)] = "localhost:9092"
    group_id: Annotated[str, Field(min_length=1)] = "lsdf-stream"
    snapshots_topic: TopicName = "lsdf.snapshots"
    factors_topic: TopicName = "lsdf.factors"
    events_topic: TopicName = "lsdf.events"
    dead_letter_topic: TopicName = "lsdf.dead-letters"
    partitions: Count = 1
    timeout_seconds: Annotated[float, Field(ge=1, le=300)] = 10
    session_timeout_seconds: Annotated[float, Field(ge=1, le=1800)] = 15
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Location | None = None
    tls_ca: Location | None = None
    tls_certificate: Location | None = None
    tls_key: Location | None = None
    tls_key_password: SecretStr | None = None
    tls_key_password_file: Location | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({self.snapshots_topic, self.factors_topic, self.events_topic, self.dead_letter_topic}) < 4:
            raise ValueError("the four topics need four different names")
        self._read_secret("password")
        self._read_secret("tls_key_password")
        self._need_both("tls_certificate", "tls_key")
        protocol = self.security_protocol
        for key in ("sasl_mechanism", "username", "password"):
            if "SASL" in protocol and getattr(self, key) is None:
                raise ValueError(f"security_protocol {protocol} needs {key}")
            if "SASL" not in protocol and getattr(self, key) is not None:
                raise ValueError(f"{key} needs security_protocol SASL_SSL or SASL_PLAINTEXT")
        if "SSL" not in protocol and (self.tls_ca or self.tls_certificate):
            raise ValueError("tls_ca and tls_certificate need security_protocol SSL or SASL_SSL")
        return self

    def connect(self) -> "KafkaLog":
        """Open a connection, to be used in a `with` statement. Raises BrokerError if there is none."""
        from lsdf_stream.feed.kafka import KafkaLog, tls_context

        options: dict[str, Any] = {
            "bootstrap_servers": self.bootstrap_servers,
            "security_protocol": self.security_protocol,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password and self.password.get_secret_value(),
        }
        if "SSL" in self.security_protocol:
            password = self.tls_key_password.get_secret_value() if self.tls_key_password else ""
            options["ssl_context"] = tls_context(self.tls_ca, self.tls_certificate, self.tls_key, password)
        return KafkaLog(options, self.timeout_seconds, self.session_timeout_seconds)


class SolveConfig(_Section):
    every_snapshots: Count = _ENGINE.every_snapshots
    every_seconds: Seconds = 300
    drift_ratio: Annotated[float, Field(gt=1)] = _ENGINE.drift_ratio
    forgetting: Annotated[float, Field(gt=0, le=1)] = _ENGINE.forgetting
    screening: bool = _ENGINE.screening


class TopologyConfig(_Section):
    detect: bool = _ENGINE.detect_topology
    carry_over: bool = _ENGINE.carry_over
    remembered: Annotated[int, Field(ge=0)] = _ENGINE.remembered_topologies
    remembered_bytes: Annotated[int, Field(ge=0)] = _ENGINE.remembered_bytes


class GridConfig(_Section):
    network: Location | None = None
    method: Method | None = None
    monitored_branches: Words = ()
    outages: Annotated[tuple[str | Together, ...], BeforeValidator(_comma_separated)] = ()


class ScreenConfig(_Section):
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


class FilesConfig(_Section):
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal: Literal[".", ","] | None = None


class HttpConfig(_Section):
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


class LoggingConfig(_Section):
    level: Annotated[
        Literal["debug", "info", "warning", "error"], BeforeValidator(lambda level: str(level).lower())
    ] = "info"
    format: Literal["text", "json"] = "text"


class Config(_Section):
    kafka: KafkaConfig = KafkaConfig()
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
