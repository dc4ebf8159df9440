"""Merging concurrent calls into batch RPCs, with no delay when idle."""

import asyncio
import copy
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextvars import Context
from typing import Generic, TypeVar

from ._errors import OutageError, RejectedError, WeirError

Request = TypeVar("Request")
Result = TypeVar("Result")

_MAX_IN_FLIGHT = 2
_MAX_ITEMS = 1000
_MAX_BYTES = 900 * 1024
# An item's tag and length take at most this many bytes.
_FRAMING_BYTES = 4
# A batch outlives its callers by this many seconds, so that a late admission can be given back.
_GRACE = 1.0


class _Item(Generic[Request, Result]):
    __slots__ = ("future", "on_unclaimed", "request", "size", "timer")

    def __init__(
        self,
        request: Request,
        size: int,
        future: asyncio.Future[Result | WeirError],
        timer: asyncio.TimerHandle,
        on_unclaimed: Callable[[Result | WeirError], None] | None,
    ) -> None:
        self.request = request
        self.size = size + _FRAMING_BYTES
        self.future = future
        self.timer = timer
        self.on_unclaimed = on_unclaimed


class Batcher(Generic[Request, Result]):
    """Sends requests at once while few calls are in flight, and gathers them otherwise.

    `send` takes the requests and a deadline on the loop's clock, and returns a result for each.
    With `merge` off, every request is a call of its own.
    """

    def __init__(
        self,
        send: Callable[[list[Request], float], Awaitable[Sequence[Result | WeirError]]],
        *,
        merge: bool,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._send = send
        self._merge = merge
        self._queue: deque[_Item[Request, Result]] = deque()
        self._senders: set[asyncio.Task[None]] = set()
        self._starting = False

    def submit(
        self,
        request: Request,
        size: int,
        deadline: float,
        on_unclaimed: Callable[[Result | WeirError], None] | None = None,
    ) -> asyncio.Future[Result | WeirError]:
        """Queue one attempt. The future holds its result or its error by the deadline.

        Cancelling the future before the send withdraws the request. A result that arrives after
        a cancellation or the deadline goes to `on_unclaimed`.
        """
        future: asyncio.Future[Result | WeirError] = self._loop.create_future()
        timer = self._loop.call_at(deadline, self._expire, future)
        self._queue.append(_Item(request, size, future, timer, on_unclaimed))
        if not self._starting:
            self._start_sender()
        return future

    async def drain(self) -> None:
        """Wait until nothing is queued or in flight."""
        while self._senders:
            await asyncio.wait(self._senders)

    def abort(self) -> None:
        """Stop all calls, and fail their items and the queued ones."""
        for sender in self._senders:
            sender.cancel()
        while self._queue:
            _deliver(self._queue.popleft(), OutageError("The Weir client was closed."))

    def _start_sender(self) -> None:
        if not self._queue or (self._merge and len(self._senders) >= _MAX_IN_FLIGHT):
            return
        # The task starts on the loop's next turn, so the callers of this turn share it. It serves
        # them all, and so inherits the context of none.
        self._starting = True
        sender = self._loop.create_task(self._send_batch(), context=Context())
        self._senders.add(sender)
        sender.add_done_callback(self._sender_done)

    def _sender_done(self, sender: asyncio.Task[None]) -> None:
        self._senders.discard(sender)
        if not self._starting:
            self._start_sender()

    async def _send_batch(self) -> None:
        batch = self._take()
        self._starting = False
        self._start_sender()
        if not batch:
            return
        deadline = max(item.timer.when() for item in batch) + _GRACE
        try:
            results = await self._send([item.request for item in batch], deadline)
            if len(results) != len(batch):
                raise RejectedError("internal", "The reply has the wrong number of results.")
        except WeirError as error:
            # Each caller raises its own copy, since raising writes to an exception.
            results = [copy.copy(error) for _ in batch]
        except asyncio.CancelledError:
            for item in batch:
                _deliver(item, OutageError("The Weir client was closed."))
            raise
        for item, result in zip(batch, results, strict=True):
            _deliver(item, result)

    def _take(self) -> list[_Item[Request, Result]]:
        queue, room = self._queue, _MAX_BYTES
        most = _MAX_ITEMS if self._merge else 1
        batch: list[_Item[Request, Result]] = []
        while queue and len(batch) < most and queue[0].size <= room:
            item = queue.popleft()
            if item.future.done():
                item.timer.cancel()
            else:
                batch.append(item)
                room -= item.size
        return batch

    def _expire(self, future: asyncio.Future[Result | WeirError]) -> None:
        if not future.done():
            future.set_result(OutageError("Weir did not answer in time."))


def _deliver(item: _Item[Request, Result], result: Result | WeirError) -> None:
    item.timer.cancel()
    if not item.future.done():
        item.future.set_result(result)
    elif item.on_unclaimed is not None:
        item.on_unclaimed(result)
