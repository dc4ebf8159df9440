"""Admitting, settling and renewing, for both clients. An engine lives on one event loop."""

import asyncio
import contextlib
import logging
import math
import os
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar

from connectrpc.errors import ConnectError

from ._admission import Admission, AdmitParams
from ._base import BaseClient
from ._batcher import Batcher
from ._errors import (
    DeniedError,
    OutageError,
    RejectedError,
    WeirError,
    from_item_error,
    from_rpc_error,
)
from ._retry import retry
from ._settler import Settlement, Settler
from ._usage import Usage
from ._wire import admit_request, checked_size, settle_request
from .gen.weir.v1 import admission_service_pb as pb
from .gen.weir.v1.admission_service_connect import AdmissionServiceClient

Response = TypeVar("Response")

_log = logging.getLogger("weir")

# The server queues a request for this many seconds at most.
_LONGEST_HOLD = 60.0
# Failing open is logged once in this many seconds.
_WARNING_INTERVAL = 10.0


class Engine:
    def __init__(self, client: BaseClient) -> None:
        self.loop = asyncio.get_running_loop()
        self._stub = client.service(AdmissionServiceClient)
        self._timeout = client._timeout
        self.fail_open = client._fail_open
        self._next_warning = -math.inf
        # An admit's result is None when the request must wait in the server's queue.
        self._admits: Batcher[pb.AdmitRequest, pb.AdmitResponse | None] = Batcher(
            self._send_admits, merge=client._batching
        )
        self._settles: Batcher[pb.SettleRequest, pb.SettleResponse] = Batcher(
            self._send_settles, merge=client._batching
        )
        self.settler = Settler(self._settles, client._timeout, client._on_lost_settle)
        self.closed = False

    async def admit(self, params: AdmitParams, wait_seconds: float) -> Admission:
        request = admit_request(params)
        if not request.request_id:
            request.request_id = os.urandom(16).hex()
        size = checked_size(request)
        on_unclaimed = partial(self.give_back, params)
        wait_until = self.loop.time() + wait_seconds
        while True:
            try:
                attempt = partial(self._try_in_batch, request, size, on_unclaimed)
                response = await retry(attempt, self._timeout)
                if response is None:
                    response = await self._wait_in_queue(request, on_unclaimed)
            except OutageError as error:
                if not self.fail_open or self.closed:
                    raise
                return self._admit_unchecked(request.model, error)
            if response.allowed:
                return Admission(response.model, response.reservation, response)
            if response.denial is None:
                raise RejectedError("internal", "The reply holds no decision.")
            denied = DeniedError(response.denial)
            left = wait_until - self.loop.time()
            if denied.retry_after is None or not denied.retry_after < left:
                raise denied
            jitter = random.uniform(0.01, 0.05 + denied.retry_after / 10)
            await asyncio.sleep(min(denied.retry_after + jitter, left))

    def give_back(self, params: AdmitParams, result: object) -> None:
        """Settle with zeros an admission whose caller has gone.

        A caller that chose the request id may hold the same reservation through a retry of its
        own, and would then have its real usage ignored. That one is left to its lease.
        """
        granted = isinstance(result, pb.AdmitResponse | Admission) and result.reservation
        if granted and not params.get("request_id"):
            self.settler.add(Settlement(granted, Usage(0, 0)))

    async def settle(
        self,
        admission: Admission | str,
        usage: Usage,
        metadata: Mapping[str, Any] | None,
        cost_usd: str | Decimal | None,
        model: str | None,
    ) -> pb.SettleResponse:
        reservation = _reservation_of(admission)
        if reservation is None:
            return pb.SettleResponse(cost_usd="0")
        request = settle_request(reservation, usage, metadata, cost_usd, model)
        attempt = partial(self._settles.submit, request, checked_size(request))
        return await retry(attempt, self._timeout)

    async def renew(self, admission: Admission | str, lease_seconds: int) -> datetime | None:
        reservation = _reservation_of(admission)
        if reservation is None:
            return None
        request = pb.RenewRequest(reservation=reservation, lease_seconds=lease_seconds)
        response = await self._renew(request)
        return response.expires_at.to_datetime() if response.expires_at is not None else None

    async def grow(
        self,
        admission: Admission | str,
        max_output_tokens: int,
        input_tokens: int,
        fit_output: bool,
        lease_seconds: int,
    ) -> int:
        reservation = _reservation_of(admission)
        if reservation is None:
            return max_output_tokens
        request = pb.RenewRequest(
            reservation=reservation,
            lease_seconds=lease_seconds,
            max_output_tokens=max_output_tokens,
            input_tokens=input_tokens,
            fit_output=fit_output,
        )
        response = await self._renew(request)
        if response.denial is not None:
            raise DeniedError(response.denial)
        return response.max_output_tokens

    async def close(self) -> None:
        """Finish what is under way within the timeout, and give up the rest."""
        self.settler.hurry()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._timeout):
                    await self._admits.drain()
                    await self._settles.drain()
                    await self.settler.drain()
        finally:
            self.closed = True
            self.settler.abort()
            self._admits.abort()
            self._settles.abort()

    async def _renew(self, request: pb.RenewRequest) -> pb.RenewResponse:
        checked_size(request)
        return await retry(partial(self._call, self._stub.renew, request), self._timeout)

    async def _try_in_batch(
        self,
        request: pb.AdmitRequest,
        size: int,
        on_unclaimed: Callable[[object], None],
        deadline: float,
    ) -> pb.AdmitResponse | WeirError | None:
        if self.closed:
            raise OutageError("The Weir client was closed.")
        future = self._admits.submit(request, size, deadline, on_unclaimed)
        try:
            return await future
        except asyncio.CancelledError:
            # The result may have arrived on the same turn of the loop as the cancellation.
            _pass_on(on_unclaimed, future)
            raise

    async def _wait_in_queue(
        self, request: pb.AdmitRequest, on_unclaimed: Callable[[object], None]
    ) -> pb.AdmitResponse:
        async def attempt(deadline: float) -> pb.AdmitResponse | WeirError:
            # A call that is cancelled as it ends still returns, so it runs in a task of its own.
            task = self.loop.create_task(self._call(self._stub.admit, request, deadline))
            try:
                return await asyncio.shield(task)
            except asyncio.CancelledError:
                task.cancel()
                task.add_done_callback(partial(_pass_on, on_unclaimed))
                raise

        hold = _LONGEST_HOLD
        if request.has_field("max_wait_seconds"):
            hold = min(hold, request.max_wait_seconds)
        return await retry(attempt, self._timeout, hold)

    def _admit_unchecked(self, model: str, error: OutageError) -> Admission:
        if self.loop.time() >= self._next_warning:
            self._next_warning = self.loop.time() + _WARNING_INTERVAL
            _log.warning("Admitting requests unchecked. %s", error)
        return Admission(model, "", pb.AdmitResponse(allowed=True, model=model), failed_open=True)

    async def _send_admits(
        self, requests: list[pb.AdmitRequest], deadline: float
    ) -> list[pb.AdmitResponse | WeirError | None]:
        batch = pb.BatchAdmitRequest(requests=requests)
        return _results(await self._call(self._stub.batch_admit, batch, deadline))

    async def _send_settles(
        self, requests: list[pb.SettleRequest], deadline: float
    ) -> list[pb.SettleResponse | WeirError]:
        batch = pb.BatchSettleRequest(requests=requests)
        return _results(await self._call(self._stub.batch_settle, batch, deadline))

    async def _call(
        self, method: Callable[..., Awaitable[Response]], request: object, deadline: float
    ) -> Response | WeirError:
        timeout_ms = max(1, math.ceil((deadline - self.loop.time()) * 1000))
        try:
            return await method(request, timeout_ms=timeout_ms)
        except ConnectError as error:
            # The library reports the task's own cancellation as an RPC error.
            if isinstance(error.__cause__, asyncio.CancelledError):
                raise error.__cause__ from None
            return from_rpc_error(error)


def _results(reply: pb.BatchAdmitResponse | pb.BatchSettleResponse | WeirError) -> list[Any]:
    """Return each item's response or error, or None if it must wait. Raise the batch's error."""
    if isinstance(reply, WeirError):
        raise reply
    items: Sequence[pb.AdmitResult | pb.SettleResult] = reply.results
    results: list[Any] = []
    for item in items:
        result = item.result
        if result is None:
            results.append(RejectedError("internal", "The reply holds no result."))
        elif result.field == "response":
            results.append(result.value)
        elif result.field == "error":
            results.append(from_item_error(result.value))
        else:
            results.append(None)
    return results


def _pass_on(on_unclaimed: Callable[[object], None], future: asyncio.Future[Any]) -> None:
    if future.done() and not future.cancelled():
        on_unclaimed(future.result())


def _reservation_of(admission: Admission | str) -> str | None:
    """Return None for an admission that reserved nothing."""
    return (admission.reservation or None) if isinstance(admission, Admission) else admission
