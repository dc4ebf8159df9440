"""Settles that no caller waits for, which are retried in the background through an outage."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import Any

from ._batcher import Batcher
from ._errors import OutageError, RejectedError, WeirError
from ._retry import backoff
from ._usage import Usage
from ._wire import checked_size, settle_request
from .gen.weir.v1.admission_service_pb import SettleRequest, SettleResponse

_log = logging.getLogger("weir")

MAX_BACKLOG = 10_000
MAX_AGE = 600.0
_LONGEST_PAUSE = 5.0


@dataclass(frozen=True, slots=True)
class LostSettle:
    """A settle that the client gave up. After an outage, pass it to `settle` within 24 hours."""

    reservation: str = field(repr=False)
    usage: Usage
    metadata: Mapping[str, Any] | None
    error: WeirError
    cost_usd: str | Decimal | None = None
    model: str | None = None


@dataclass(eq=False, slots=True)
class Settlement:
    """What to settle. `estimate` stands in if the server refuses `usage`."""

    reservation: str
    usage: Usage
    metadata: Mapping[str, Any] | None = None
    estimate: Usage | None = None
    cost_usd: str | Decimal | None = None
    model: str | None = None

    def request(self) -> SettleRequest:
        return settle_request(
            self.reservation, self.usage, self.metadata, self.cost_usd, self.model
        )


OnLost = Callable[[LostSettle], object]


def report_lost(settlement: Settlement, error: WeirError, on_lost: OnLost | None) -> None:
    _log.warning("Gave up a settle of %s: %s", settlement.usage, error)
    if on_lost is None:
        return
    try:
        s = settlement
        on_lost(LostSettle(s.reservation, s.usage, s.metadata, error, s.cost_usd, s.model))
    except Exception:
        _log.exception("on_lost_settle failed")


class Settler:
    """Sends each settlement at once. Those that meet an outage share one back-off."""

    def __init__(
        self,
        batcher: Batcher[SettleRequest, SettleResponse],
        timeout: float,
        on_lost: OnLost | None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._batcher = batcher
        self._timeout = timeout
        self._on_lost = on_lost
        # These are all the unfinished settlements, each with the time at which it is given up.
        self._open: dict[Settlement, float] = {}
        self._idle = asyncio.Event()
        self._backlog: list[Settlement] = []
        self._timer: asyncio.TimerHandle | None = None
        self._failures = 0
        self._flushing = False
        self._closed = False

    def add(self, settlement: Settlement) -> asyncio.Future[None]:
        """Take over a settlement. The future, which may be cancelled, ends with the first try."""
        tried: asyncio.Future[None] = self._loop.create_future()
        if self._closed:
            report_lost(settlement, OutageError("The Weir client was closed."), self._on_lost)
            tried.set_result(None)
        else:
            self._open[settlement] = self._loop.time() + MAX_AGE
            self._try(settlement, tried)
        return tried

    def hurry(self) -> None:
        """Retry now, and from now on with short pauses."""
        self._flushing = True
        self._failures = 0
        self._retry_backlog()

    async def drain(self) -> None:
        """Wait until every settlement is finished."""
        while self._open:
            self._idle.clear()
            await self._idle.wait()

    def abort(self) -> None:
        """Give up what is unfinished, and whatever comes later."""
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        for settlement in list(self._open):
            self._finish(settlement, OutageError("The Weir client was closed during an outage."))

    def _try(self, settlement: Settlement, tried: asyncio.Future[None] | None) -> None:
        try:
            request = settlement.request()
            size = checked_size(request)
        except RejectedError as error:
            self._handle(settlement, tried, error)
            return
        future = self._batcher.submit(request, size, self._loop.time() + self._timeout)
        future.add_done_callback(partial(self._on_reply, settlement, tried))

    def _on_reply(
        self,
        settlement: Settlement,
        tried: asyncio.Future[None] | None,
        future: asyncio.Future[SettleResponse | WeirError],
    ) -> None:
        self._handle(settlement, tried, future.result())

    def _handle(
        self,
        settlement: Settlement,
        tried: asyncio.Future[None] | None,
        result: SettleResponse | WeirError,
    ) -> None:
        if self._closed:
            pass
        elif isinstance(result, OutageError):
            self._postpone(settlement, result)
        elif isinstance(result, RejectedError) and self._simplify(settlement, result):
            self._try(settlement, tried)
            return
        elif isinstance(result, WeirError):
            self._finish(settlement, result)
        else:
            self._failures = 0
            self._finish(settlement, None)
        if tried is not None and not tried.done():
            tried.set_result(None)

    def _simplify(self, settlement: Settlement, error: RejectedError) -> bool:
        """Drop the part that was refused, so that a bad report does not keep the slot taken."""
        if error.rpc_code != "invalid_argument":
            return False
        if error.param in ("cost_usd", "model") and getattr(settlement, error.param) is not None:
            report_lost(settlement, error, self._on_lost)
            setattr(settlement, error.param, None)
            return True
        if settlement.metadata and not error.param.startswith("usage"):
            report_lost(settlement, error, self._on_lost)
            settlement.metadata = None
            return True
        if settlement.estimate is not None:
            report_lost(settlement, error, self._on_lost)
            settlement.usage, settlement.estimate = settlement.estimate, None
            return True
        return False

    def _postpone(self, settlement: Settlement, error: OutageError) -> None:
        if len(self._open) > MAX_BACKLOG or self._loop.time() >= self._open[settlement]:
            self._finish(settlement, error)
            return
        self._backlog.append(settlement)
        if self._timer is None:
            failures = self._failures
            pause = backoff(failures) if self._flushing else backoff(failures, _LONGEST_PAUSE)
            self._failures += 1
            self._timer = self._loop.call_later(pause, self._retry_backlog)

    def _retry_backlog(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        backlog, self._backlog, self._timer = self._backlog, [], None
        for settlement in backlog:
            self._try(settlement, None)

    def _finish(self, settlement: Settlement, error: WeirError | None) -> None:
        del self._open[settlement]
        if not self._open:
            self._idle.set()
        if error is not None:
            report_lost(settlement, error, self._on_lost)
