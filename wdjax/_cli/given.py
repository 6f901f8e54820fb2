"""The one star of a command, with what its row adds to a result."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from wdjax._inputs.star import Star


class Given(NamedTuple):
    star: "Star"
    flags: list[str]  # that its row gave it
    record: dict[str, str]  # of where it was found
