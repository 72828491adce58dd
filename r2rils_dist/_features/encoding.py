"""How a table of features becomes numbers. A model keeps it as JSON, to encode new ids in the same way."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

from .columns import LabelColumn, NumberColumn
from .matching import IdOrigin


@dataclass(frozen=True)
class Encoding:
    """The features are the numbers in this order, and then the labels of each column."""

    origin: IdOrigin
    sources: dict[str, int]  # the user's columns that are used, and the length of each one's embeddings or 0
    numbers: tuple[NumberColumn, ...]
    labels: tuple[LabelColumn, ...]

    @property
    def names(self) -> list[str]:
        indicators = [f"{column.name}={label}" for column in self.labels for label in column.labels]
        return [column.name for column in self.numbers] + indicators

    @property
    def width(self) -> int:
        return len(self.numbers) + sum(len(column.labels) for column in self.labels)

    def to_json(self) -> str:
        """A checkpoint's identity depends on this text, so ``empty_flag`` appears only where it is set."""
        fields: dict[str, Any] = asdict(self) | {"origin": self.origin._asdict()}
        for column in fields["numbers"]:
            if column["empty_flag"] is None:
                del column["empty_flag"]
        return json.dumps(fields, allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Encoding:
        """Raises KeyError, TypeError or ValueError for anything that ``to_json`` did not write."""
        fields = json.loads(text)
        labels = tuple(
            LabelColumn(**column | {key: tuple(column[key]) for key in ("labels", "shares")})
            for column in fields["labels"]
        )
        numbers = tuple(NumberColumn(**column) for column in fields["numbers"])
        return cls(IdOrigin(**fields["origin"]), dict(fields["sources"]), numbers, labels)
