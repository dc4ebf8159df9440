"""The life of a guarded call: keeping its lease, and choosing what to settle at its end."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Self, TypeVar

from ._admission import Admission, AdmitParams, Call
from ._engine import Engine
from ._errors import OutageError, RejectedError
from ._growth import Growth, output_estimate
from ._settler import Settlement
from ._usage import Usage

SomeCall = TypeVar("SomeCall", bound=Call)

_log = logging.getLogger("weir")

_DEFAULT_LEASE_SECONDS = 300
# A cancelled caller waits this many seconds at most for its slot to be freed.
_CANCELLED_WAIT = 1.0


class Guard(Generic[SomeCall]):
    """Renews an admission's lease, each time a third of it has passed, until `end`."""

    __slots__ = ("_engine", "_growth", "_params", "_renewal", "call")

    def __init__(
        self,
        engine: Engine,
        params: AdmitParams,
        admission: Admission,
        make_call: Callable[[Admission, Growth], SomeCall],
    ) -> None:
        self._growth = Growth(engine, params, admission)
        self.call = make_call(admission, self._growth)
        if admission.output_limited or params.get("max_output_tokens"):
            choices = max(1, params.get("choices") or 1)
            self.call.output_cap = max(1, output_estimate(params, admission) // choices)
        self._engine = engine
        self._params = params
        self._renewal: asyncio.TimerHandle | asyncio.Task[None] | None = None
        if admission.reservation:
            self._renew_later()

    @classmethod
    async def begin(
        cls,
        engine: Engine,
        params: AdmitParams,
        wait_seconds: float,
        make_call: Callable[[Admission, Growth], SomeCall],
    ) -> Self:
        return cls(engine, params, await engine.admit(params, wait_seconds), make_call)

    async def end(self, error: BaseException | None) -> None:
        """Settle, and wait for the first try. `error` is what the caller's block raised."""
        self._stop_renewing()
        if not self.call.admission.reservation:
            return
        tried = self._engine.settler.add(self.settlement(error))
        if error is None or isinstance(error, Exception):
            await tried
        else:
            await asyncio.wait([tried], timeout=_CANCELLED_WAIT)

    def abandon(self) -> None:
        """Undo `begin` for a caller that never received the guard."""
        self._stop_renewing()
        self._engine.give_back(self._params, self.call.admission)

    def settlement(self, error: BaseException | None) -> Settlement:
        call, params, streamed = self.call, self._params, self._growth.streamed
        output = streamed or (output_estimate(params, call.admission) if error is None else 0)
        cached = params.get("cached_input_tokens") or 0
        estimate = Usage(params.get("input_tokens") or 0, output, cached)
        usage = call._usage_or(estimate)
        if call._stated is None and (error is not None or self._growth.stopped):
            # What a stream stated before it broke off may be out of date.
            usage = replace(usage, output_tokens=max(usage.output_tokens, streamed))
        return Settlement(
            call.admission.reservation,
            usage,
            call.metadata,
            estimate=None if usage == estimate else estimate,
            cost_usd=call.cost_usd,
            model=call.served_model,
        )

    @property
    def _lease_seconds(self) -> int:
        return self._params.get("lease_seconds") or _DEFAULT_LEASE_SECONDS

    def _renew_later(self) -> None:
        self._renewal = self._engine.loop.call_later(self._lease_seconds / 3, self._start_renewal)

    def _start_renewal(self) -> None:
        if not self._engine.closed:
            self._renewal = self._engine.loop.create_task(self._renew())

    async def _renew(self) -> None:
        try:
            await self._engine.renew(self.call.admission, self._lease_seconds)
        except OutageError as error:
            _log.warning("Could not renew a lease, and will try again: %s", error)
        except RejectedError as error:
            _log.warning("Stopped renewing a lease: %s", error)
            return
        if self._renewal is not None:
            self._renew_later()

    def _stop_renewing(self) -> None:
        self._growth.ended = True
        if self._renewal is not None:
            self._renewal.cancel()
            self._renewal = None
