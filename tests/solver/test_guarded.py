"""The safeguard around Algorithm 1: when it takes over, and what it records."""

import json
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from r2rils_dist._engine.engine import Engine
from r2rils_dist._options import Settings
from r2rils_dist._solver.method import Start
from r2rils_dist._solver.safeguard.guarded import exact_method
from r2rils_dist._store import as_store
from tests.problems import masked


@contextmanager
def method_for(X, rank, **options):
    with closing(Engine(as_store(X, client=False)._matrix)) as engine:
        yield exact_method(engine, Settings(rank, 0.0, **options), rank)


def states_from(method, state):
    while not state.stop:
        yield (state := method.iterate(state))


def test_a_record_holds_arrays_and_plain_values_and_gives_the_same_next_iteration():
    _, X = masked((60, 40), 2, 0.5, noise=0.1)
    phases = set()
    with method_for(X, 2, update="naive") as method:
        for state in states_from(method, method.start(Start(), np.random.default_rng(0))):
            record = method.record(state)
            arrays = {key: value.copy() for key, value in record.items() if isinstance(value, np.ndarray)}
            plain = json.loads(json.dumps({key: record[key] for key in record.keys() - arrays.keys()}))
            if record["phase"] not in phases:
                resumed, unbroken = (method.iterate(one) for one in (method.restore(arrays | plain), state))
                np.testing.assert_equal(method.record(resumed), method.record(unbroken))
            phases.add(record["phase"])
    assert phases >= {"algorithm-1", "between", "variational", "shrinking", "polishing"}


def _array(item):
    return np.reshape(item["values"], item["shape"]) if item.keys() == {"shape", "values"} else item


# A state in each phase, as format 1 wrote them in one fit of the matrix below. They are never written again.
_LINES = (Path(__file__).parents[1] / "samples" / "exact-states-1.jsonl").read_text().splitlines()
FORMAT_1 = dict(json.loads(line, object_hook=_array) for line in _LINES)


@pytest.mark.parametrize("phase", FORMAT_1)
def test_every_phase_of_format_1_resumes_to_the_minimum_that_its_own_fit_found(phase):
    i, j = np.indices((12, 8))
    mixed = (i * 7919 + j * 104_729 + i * j * 31) % 1009
    X = ((i % 7 - 3) * (j % 5 - 2) + (i % 4 - 1.5) * (j % 3 - 1)) / 2 + (mixed % 9 - 4) / 16
    with method_for(np.where(mixed < 800, X, np.nan), 2, update="naive") as method:
        first = method.restore(FORMAT_1[phase])
        *_, last = states_from(method, first)
    assert first.iteration == FORMAT_1[phase]["iteration"]
    assert method.result(last).rmse == pytest.approx(0.10709944842159166, rel=1e-6)
