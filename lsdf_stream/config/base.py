"""The types of value, and the base class, that the configuration's sections share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, ValidationInfo

from lsdf_stream.formats.text.decoding import read_text


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def comma_separated(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


Location = Annotated[Path, AfterValidator(_beside_the_file)]
Words = Annotated[tuple[str, ...], BeforeValidator(comma_separated)]
Seconds = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]


class Section(BaseModel):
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
