"""What a check reports."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A reason to doubt a result, and what to do about it. `kind` is a short name for programs."""

    kind: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"
