"""One job's workers: its lease on them, which of them it uses, and which it leaves out and why."""

from __future__ import annotations

import logging
import math
import re
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import wait
from typing import TYPE_CHECKING, Any

from .probe import probed_workers, warn_of_worker
from .scheduler import in_background
from .settings import seconds
from .workers import Usage, Workers, WorkerStatus

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("r2rils_dist.cluster")

Shortfall = Callable[[Workers], str | None]  # why these workers are not enough, if they are not

_LINGER_SECONDS = 8.0  # for which workers are held between two steps of a job
_MENTION_SECONDS = 5.0  # of waiting behind another task, after which the log says so
_REST_SECONDS = 30.0  # for which a worker is left out; twice as long each further time
_TRIAL_SECONDS = 60.0  # a worker that joins and is lost sooner than this was probably unfit


def worker_patience() -> float:
    """Seconds for which a job waits on a worker that is paused or busy, while others are free."""
    return seconds("r2rils.worker-patience", 10)


class Roster:
    """``tasks`` could run at once, and ``fewest`` workers are needed. The next ``look`` asks for them."""

    def __init__(self, client: Client, tasks: int = 1) -> None:
        self.client, self.tasks, self.fewest = client, tasks, 1
        self.usage: Mapping[str, Usage] = {}  # on each worker that the job holds
        self.listed: dict[str, WorkerStatus] = {}
        self.adaptive = self._closed = False
        self._tag = uuid.uuid4().hex[:16]
        self._terms: dict[str, Any] | None = None
        self._taken_on: dict[str, float] = {}  # when; minus infinity for the job's first workers
        self._rests_until: dict[str, float] = {}
        self._rests: Counter[str] = Counter()
        self._unfit: dict[str, str] = {}
        self._early_losses, self._no_joins_until = 0, -math.inf

    def task_name(self, label: str) -> str:
        """A new one, by which the scheduler can tell that the task is this job's."""
        # Dask's dashboard takes a word of eight letters that begins like a hex number for one, and hides it.
        label = re.sub(r"\b[a-f][a-z]{7}\b", lambda word: word[0].title(), label)
        return f"r2rils-{label}-{self._tag}{uuid.uuid4().hex[:16]}"

    def look(self, waiting: bool = False) -> None:
        """Renew the lease and list the workers. A job is ``waiting`` if it has tasks under way."""
        usage = {address: tuple(used[:3]) for address, used in self.usage.items()}
        terms = {"client": self.client.id, "tasks": self.tasks, "fewest": self.fewest, "usage": usage}
        changed = None if self._closed or terms == self._terms else terms
        self._terms = self._terms or {}  # a lease may exist from here on, whatever comes of the question
        listing = probed_workers(self.client, tag=self._tag, terms=changed, waiting=waiting)
        self.listed, self.adaptive, self._terms = listing.workers, listing.adaptive, terms
        for address in self._taken_on.keys() - self.listed.keys():
            if time.monotonic() - self._taken_on.pop(address) < _TRIAL_SECONDS:
                self._lost_early()

    def close(self, linger: float = _LINGER_SECONDS) -> None:
        """A lease also ends with its client, so this need not succeed."""
        client, held, self._closed = self.client, self._terms is not None and not self._closed, True
        if held and client.status == "running":
            release = in_background(
                lambda: client.sync(client.scheduler.r2rils_release, tag=self._tag, linger=linger)
            )
            wait([release], 1)

    def choose(self, shortfall: Shortfall = lambda workers: None, in_use: Collection[str] = ()) -> Workers:
        """The workers to use: those ``in_use`` and the free ones, or all if these are not enough."""
        patience, now = worker_patience(), time.monotonic()
        possible, preferred = {}, {}
        for address, status in self.listed.items():
            if address in self._unfit or (status.holdup == "paused" and address not in in_use):
                continue
            possible[address] = status.worker
            held_up = status.holdup and (status.seconds >= patience or address in self._rests_until)
            barred = now < self._no_joins_until and address not in self._taken_on
            if address in in_use or not (held_up or barred or now < self._rests_until.get(address, now)):
                preferred[address] = status.worker
        if len(preferred) == len(possible) or not preferred or shortfall(preferred):
            return possible
        for address in possible.keys() - preferred.keys() - self._rests_until.keys():
            if self.listed[address].holdup:
                self.leave_out(address, self.listed[address].explained())
        return preferred

    def why_none(self) -> str:
        reasons = (f"{a} {self._unfit.get(a) or status.explained()}" for a, status in self.listed.items())
        reason = next(reasons, None)
        return "The cluster has no workers." if reason is None else f"No worker can be used: {reason}."

    def take_on(self, addresses: Iterable[str]) -> None:
        """Note that the job now uses these."""
        when = time.monotonic() if self._taken_on else -math.inf
        for address in addresses:
            self._taken_on.setdefault(address, when)
            if self._rests_until.get(address, math.inf) < time.monotonic():
                del self._rests_until[address]

    def give_up_on(
        self, in_use: Collection[str], shortfall: Shortfall = lambda workers: None, patience: float = 0
    ) -> set[str]:
        """Leave out those that have held the job up for too long, if the others can do without them."""
        held_up = {a: status for a, status in self.listed.items() if a in in_use and status.holdup}
        if not held_up:
            return set()
        for address, status in held_up.items():
            if status.holdup == "busy" and status.seconds >= _MENTION_SECONDS:
                warn_of_worker(
                    self.client, address, "busy", f"{status.explained()}, and this job waits for it"
                )
        stuck = {a for a, status in held_up.items() if status.seconds >= (patience or worker_patience())}
        free = {a: s for a, s in self.listed.items() if not s.holdup and a not in self._unfit}
        if not stuck or not any(status.idle for status in free.values()):
            return set()
        if shortfall({address: status.worker for address, status in free.items()}):
            return set()
        for address in stuck - self.resting(stuck):
            self.leave_out(address, held_up[address].explained())
        return stuck

    def resting(self, addresses: Iterable[str]) -> set[str]:
        """Those that are left out for now, and are held up still."""
        now, listed = time.monotonic(), self.listed
        return {
            a for a in addresses if now < self._rests_until.get(a, now) and a in listed and listed[a].holdup
        }

    def doubt(self, address: str) -> bool:
        """Whether a task that failed there is worth trying without it, since it joined the others later."""
        joined = self._taken_on.get(address, -math.inf)
        if not any(when < joined and other not in self._unfit for other, when in self._taken_on.items()):
            return False
        self._unfit.setdefault(address, "")
        return True

    def leave_out(self, address: str, reason: str, for_good: bool = False) -> None:
        """``reason`` completes "The worker ..."."""
        if self._unfit.get(address):
            return
        if for_good:
            self._unfit[address] = reason
        else:
            self._rests_until[address] = time.monotonic() + _REST_SECONDS * 2 ** self._rests[address]
            self._rests[address] += 1
        how_long = "" if for_good else " for now"
        log.warning("The worker %s %s. The job goes on without it%s.", address, reason, how_long)

    def _lost_early(self) -> None:
        """A worker that is too small may be killed and restarted for ever, each time under a new address."""
        self._early_losses += 1
        if self._early_losses > 1:
            rest = _REST_SECONDS * 2 ** (self._early_losses - 1)
            self._no_joins_until = time.monotonic() + rest
            log.warning(
                "%d workers were lost soon after they joined. For %g s the job takes on no others, unless it "
                "needs them.",
                self._early_losses,
                rest,
            )
