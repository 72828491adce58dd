"""The method without a ridge, for a job that checkpoints the fields of a state instead of its record."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .guarded import exact_method


@dataclass(frozen=True)
class _Flat:
    record: dict[str, Any]
    iteration: int
    rmse: float
    stop: str | None


class Exact:
    def __init__(self, *args: Any) -> None:
        self._method = method = exact_method(*args)
        self.rank, self.ridge, self.patience = method.rank, method.ridge, method.patience

    def _flat(self, state: Any) -> _Flat:
        return _Flat(self._method.record(state), state.iteration, state.rmse, state.stop)

    def _call(self, name: str, state: _Flat) -> Any:
        return getattr(self._method, name)(self._method.restore(state.record))

    def start(self, start: Any, rng: Any) -> Any:
        return self._flat(self._method.start(start, rng))

    def restore(self, fields: dict[str, Any]) -> Any:
        return self._flat(self._method.restore(fields.get("record", fields)))

    def iterate(self, state: Any) -> Any:
        return self._flat(self._call("iterate", state))

    def latest(self, state: Any) -> Any:
        return self._call("latest", state)

    def result(self, state: Any) -> Any:
        return self._call("result", state)

    def finish(self, state: Any) -> Any:
        return self._call("finish", state)

    def held_out_rmse(self, state: Any) -> Any:
        return self._call("held_out_rmse", state)
