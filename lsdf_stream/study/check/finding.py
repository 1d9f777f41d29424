"""One line of the report."""

from typing import NamedTuple


class Finding(NamedTuple):
    subject: str
    text: str
    needs_attention: bool = False
