"""What a pass is: a function of one block, its arguments, and what comes back."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .tree import Sums


@dataclass(frozen=True, eq=False)
class Operand:
    """An argument that serves several passes, and so travels to a worker once.

    A worker keeps it until a pass brings others; a ``lasting`` one, for as long as the client does.
    """

    value: Any
    lasting: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def for_rows(self, rows: slice) -> Any:
        """What a shard or a block with these rows gets."""
        return self.value


class RowOperand(Operand):
    """An array with a row for each of the matrix's rows, of which a block gets its own."""

    def for_rows(self, rows: slice) -> np.ndarray:
        return self.value[rows]


class BlockNumber:
    """As an argument where the rows are on their workers, stands for the block's place in the store."""


class Slot(NamedTuple):
    """Stands for an operand in a pass that has been parted from its operands."""

    place: int
    by_rows: bool


class Pass(NamedTuple):
    """``function(block, *args)`` for each block; it may write ``out_width`` numbers for each row.

    The function must be a plain one: a compiled one would arrive on a worker without its disk cache.
    """

    name: str
    function: Callable[..., Sums]
    args: tuple[Any, ...] = ()
    out_width: int = 0
    as_stored: bool = False  # whether the function needs ``block.stored``
    all_columns: bool = False  # whether it reads a column's row of an array where the block has no entry

    def with_sum(self, function: Callable[..., Sums], *args: Any) -> Pass:
        """With the sums of ``function(block.out, *args)`` after its own, which saves a round of tasks."""
        return self._replace(
            function=_then, args=(self.function, function, len(self.args), *self.args, *args)
        )

    def parted(self) -> tuple[Pass, list[Operand]]:
        """The pass with a ``Slot`` for each operand, and the operands."""
        operands = list(dict.fromkeys(arg for arg in self.args if isinstance(arg, Operand)))
        args = tuple(
            Slot(operands.index(arg), isinstance(arg, RowOperand)) if isinstance(arg, Operand) else arg
            for arg in self.args
        )
        return self._replace(args=args), operands


def _then(
    block: Any, first: Callable[..., Sums], second: Callable[..., Sums], count: int, *args: Any
) -> Sums:
    return *first(block, *args[:count]), *second(block.out, *args[count:])


class ExtraSum(NamedTuple):
    """``function(block, *args)`` on the stored blocks, within another pass. Its results add up."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def on(self, work: Pass) -> Pass:
        """The pass, with this result as one more sum."""
        return work._replace(function=_both, args=(self, work.function, *work.args), as_stored=True)


def _both(block: Any, extra: ExtraSum, function: Callable[..., Sums], *args: Any) -> Sums:
    return *function(block, *args), extra.function(block, *extra.args)


class PassResult(NamedTuple):
    sums: Sums
    rows: Any  # an array; a handle on one, where the rows stay on their workers
