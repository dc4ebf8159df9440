"""The life of one admitted request, from its Admit to its one Settle."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncGenerator, AsyncIterable, Coroutine, Mapping
from typing import Any

from .._async import AsyncClient
from .._errors import DeniedError, WeirError
from .._growth import AsyncCall, output_estimate
from .._paths import at, items, paths_of, plain, text
from ._charge import Charge, Ending
from ._estimate import Tokenizer
from ._progress import Progress
from ._request import CHAT, COMPLETIONS, MESSAGES, RESPONSES, Caller, Request

_log = logging.getLogger("weir")

# These are the seconds to wait for LiteLLM's log of a stream: one that has ended, and one that
# LiteLLM reads on, for ten minutes at most, after its client has left.
_LOG_WAIT = 10.0
_DRAIN_WAIT = 610.0

_CHOICES, _USAGE, _FINISH, _TEXT = paths_of("choices usage finish_reason text")
_DELTAS = paths_of("delta.content delta.tool_calls delta.reasoning_content")
_CACHE_HIT, _MODEL_GROUP = paths_of("caching_details.cache_hit model_group")


class Meter:
    """The requests of one worker."""

    def __init__(self, client: AsyncClient, tokenizer: Tokenizer, patience: float) -> None:
        self.tokenizer = tokenizer
        self.open: set[Exchange] = set()
        self._client = client
        self._patience = patience
        self._settling: dict[Caller | None, set[asyncio.Task[None]]] = {}

    async def admit(self, caller: Caller, request: Request) -> "Exchange":
        """Raise what `AsyncClient.guard` raises."""
        if earlier := self._settling.get(caller):
            # No reply waits for its Settle, so the caller's last request may still hold its room.
            await asyncio.wait(earlier, timeout=self._patience)
        guard = contextlib.AsyncExitStack()
        call = await guard.enter_async_context(self._client.guard(**request.params))
        exchange = Exchange(self, caller, request, call, guard)
        self.open.add(exchange)
        return exchange

    def settle_later(self, work: Coroutine[Any, Any, None], holding_up: Caller | None) -> None:
        def forget(task: asyncio.Task[None]) -> None:
            tasks.discard(task)
            if not tasks:
                del self._settling[holding_up]

        tasks = self._settling.setdefault(holding_up, set())
        task = asyncio.create_task(work)
        tasks.add(task)
        task.add_done_callback(forget)

    async def close(self) -> None:
        """Settle every request as it stands, and flush."""
        for exchange in list(self.open):
            exchange.end(Ending.LEFT)
            exchange.stop_waiting()
        if tasks := [task for tasks in self._settling.values() for task in tasks]:
            await asyncio.wait(tasks)
        await self._client.close()


class Exchange:
    def __init__(
        self,
        meter: Meter,
        caller: Caller,
        request: Request,
        call: AsyncCall,
        guard: contextlib.AsyncExitStack,
    ) -> None:
        self.request = request
        self.call = call
        self.ended = False
        self._meter = meter
        self._caller = caller
        self._guard = guard
        self._now = asyncio.get_running_loop().time
        self._progress = Progress(meter.tokenizer, self._now())
        self.charge = Charge(request, self._progress)
        self._reserved = output_estimate(request.params, call.admission)
        self._grows = True
        self._hides_usage = False
        self._logging: object = None
        self._logged = asyncio.Event()

    def prepare(self, data: dict[str, Any]) -> None:
        """Hold LiteLLM's request to what was admitted."""
        route = self.request.route
        self._logging = data["litellm_logging_obj"]
        self.request.write_cap(data, self.call.output_cap)
        # The router writes this. Where a request goes past the router, the client's would stay.
        data.get(route.metadata, {}).pop("model_group", None)
        if data.get("stream") and route in (CHAT, COMPLETIONS):
            options = data.get("stream_options")
            options = options if isinstance(options, dict) else {}
            self._hides_usage = options.get("include_usage") is not True
            data["stream_options"] = {**options, "include_usage": True}

    def attempt(
        self, call_type: str, arguments: dict[str, Any], deployment: Mapping[str, Any]
    ) -> None:
        self.charge.attempt(call_type)
        self._progress.try_began(self._now())
        if call_type == self.request.route.call_type:
            self.request.hold_cap(arguments, self.call.output_cap, deployment)
            served = text(arguments.get(self.request.route.metadata), _MODEL_GROUP)
            self.call.served_model = served if served not in ("", self.call.model) else None

    def timed_out(self) -> None:
        """The client's own timeout has ended a try, whose work the provider still bills."""
        self._progress.try_timed_out(self._now())

    def logged(self, reply: object) -> None:
        if self._progress.opened:
            self.charge.logged(reply)
            self._logged.set()

    def stop_waiting(self) -> None:
        self._logged.set()

    async def relay(self, stream: AsyncIterable[Any]) -> AsyncGenerator[Any, None]:
        """Pass a stream on, and raise DeniedError once a budget or quota has no room for more."""
        progress, ending = self._progress, Ending.LEFT
        progress.opened = True
        cached = self._is_cached()
        held: list[Any] = []
        try:
            async for chunk in stream:
                progress.note(chunk, self._now())
                if not cached and progress.output > self._reserved and not progress.final:
                    await self._keep_ahead()
                if held:
                    yield held.pop()
                if self.request.route not in (CHAT, COMPLETIONS):
                    yield chunk
                elif _finishes(fields := plain(chunk)):
                    # Many clients leave at this chunk, and LiteLLM would not read the usage.
                    held.append(chunk)
                elif not (self._hides_usage and _is_only_usage(fields)):
                    yield chunk
            ending = Ending.FAILED if progress.failed else Ending.COMPLETE
            if held:
                yield held.pop()
        except Exception as error:
            ending = Ending.CUT if isinstance(error, DeniedError) else Ending.FAILED
            if held:
                yield held.pop()
            raise
        finally:
            # LiteLLM's wrapper of a completion's stream has no way to close the provider's.
            is_wrapped = self.request.route is COMPLETIONS and ending is not Ending.COMPLETE
            self.end(ending, getattr(stream, "completion_stream", None) if is_wrapped else None)

    def task_ended(self, _: object) -> None:
        """End a request for which LiteLLM called no last hook. A stream can outlive the task."""
        if not self._progress.opened:
            self.end(Ending.LEFT)

    def end(self, ending: Ending, upstream: Any = None) -> None:
        """Settle in the background. Only the first call counts."""
        if self.ended:
            return
        self.ended = True
        wait = self._time_for_log(ending)
        work = self._settle(ending, self._now(), wait, upstream)
        self._meter.settle_later(work, None if wait > _LOG_WAIT else self._caller)

    def _is_cached(self) -> bool:
        return at(self._logging, _CACHE_HIT) is True

    async def _keep_ahead(self) -> None:
        # The provider counts with a tokenizer of its own, so a stream may pass its cap a little.
        slack = self._reserved // 16 if self.call.output_cap else 0
        if not self._grows or self._progress.output <= self._reserved + slack:
            return
        try:
            await self.call.streamed(self._progress.output)
        except DeniedError:
            raise
        except WeirError as error:
            _log.warning("Letting a stream go on unchecked. %s", error)
            self._grows = False

    def _time_for_log(self, ending: Ending) -> float:
        """Return how long LiteLLM's log is worth waiting for, as it may hold more of the usage."""
        progress, route = self._progress, self.request.route
        if route not in (RESPONSES, MESSAGES) or not progress.began or self._is_cached():
            return 0
        if self.charge.translated:
            return _LOG_WAIT if ending is Ending.COMPLETE and progress.final else 0
        return _DRAIN_WAIT if ending is Ending.LEFT and not progress.final else 0

    async def _settle(self, ending: Ending, ended_at: float, wait: float, upstream: Any) -> None:
        try:
            async with self._guard:
                if hasattr(upstream, "aclose"):
                    with contextlib.suppress(Exception):
                        await upstream.aclose()
                if wait:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._logged.wait(), wait)
                if self._is_cached():
                    self.call.nothing_used()
                    self.call.metadata["litellm_cache_hit"] = True
                else:
                    self.call.record(self.charge.usage(ending, ended_at, self._reserved))
        finally:
            self._meter.open.discard(self)


def _finishes(chunk: object) -> bool:
    return any(at(choice, _FINISH) for choice in items(chunk, _CHOICES))


def _is_only_usage(chunk: object) -> bool:
    return at(chunk, _USAGE) is not None and not any(
        at(choice, path) for choice in items(chunk, _CHOICES) for path in (_TEXT, *_DELTAS)
    )
