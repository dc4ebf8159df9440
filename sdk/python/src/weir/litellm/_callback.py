"""LiteLLM's hooks. This is the only module that imports LiteLLM.

A request is found again through a context variable, which LiteLLM's tasks inherit. So nothing of
Weir's is in the request's data, where a client could forge it and a logger or provider read it.
"""

import asyncio
import functools
import logging
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import litellm.litellm_core_utils.default_encoding  # noqa: F401 (It has the vocabularies.)
import tiktoken
from litellm.integrations.custom_logger import CustomLogger
from litellm.proxy import proxy_server
from litellm.proxy._types import ProxyException

from .._async import AsyncClient
from .._errors import DeniedError, WeirError
from .._paths import paths_of, text
from ._charge import Ending
from ._exchange import Exchange, Meter
from ._refusals import Refusal, check_unmetered_call, refusal_for
from ._request import MESSAGES, ROUTES, Route, caller_of, read_request
from ._settings import Settings

_log = logging.getLogger("weir")

_TIMED_OUT = 408
(_DEPLOYMENT_ID,) = paths_of("model_info.id")


@dataclass(slots=True)
class _Entry:
    exchange: Exchange
    key: object
    call_id: object
    """Tells the request from calls that LiteLLM makes inside it. The client may have chosen it."""


# LiteLLM can serve one request inside another, so there may be several. The innermost is first.
_entries: ContextVar[tuple[_Entry, ...]] = ContextVar("weir", default=())


def _exchange_of(data: Mapping[str, Any]) -> Exchange | None:
    call_id = data.get("litellm_call_id")
    return next((entry.exchange for entry in _entries.get() if entry.call_id == call_id), None)


def _deployment_of(arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the `litellm_params` of the deployment that the router has chosen for a try."""
    router, chosen = proxy_server.llm_router, text(arguments, _DEPLOYMENT_ID)
    deployment = router.get_deployment(chosen) if router and chosen else None
    return (deployment and deployment.litellm_params.model_extra) or {}


class RefusedError(ProxyException):  # type: ignore[misc]
    """LiteLLM's error, with Weir's body. LiteLLM's own has the status in place of a code."""

    def __init__(self, refusal: Refusal, in_envelope: bool) -> None:
        error = refusal.error
        super().__init__(
            message=error["message"],
            type=error["type"],
            param=error.get("param"),
            code=refusal.status,
            headers=dict(refusal.headers),
            # Where LiteLLM writes the error anew, this is all that it keeps beside the message.
            provider_specific_fields={"code": error["code"]} if in_envelope else None,
        )
        self.status_code = refusal.status
        self._error = error

    def to_dict(self) -> dict[str, Any]:
        return dict(self._error)


class WeirCallback(CustomLogger):  # type: ignore[misc]
    """LiteLLM finds hooks in a callback's own class, so a subclass would lose them."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        client = AsyncClient(fail_open=settings.fail_open, timeout=settings.timeout)
        encode = tiktoken.get_encoding("o200k_base").encode_ordinary
        self._meter = Meter(client, lambda text: len(encode(text)), settings.timeout / 5)
        _close_at_shutdown(self._meter)

    async def async_pre_call_hook(
        self, user_api_key_dict: Any, cache: object, data: dict[str, Any], call_type: str
    ) -> dict[str, Any]:
        # Without a logging object it is a call of LiteLLM's own, whose end no hook would show.
        route = ROUTES.get(call_type) if data.get("litellm_logging_obj") else None
        try:
            if route is None:
                check_unmetered_call(call_type, self._settings.allowed_calls)
            elif not self._resume(route, user_api_key_dict, data):
                await self._admit(route, user_api_key_dict, data)
        except WeirError as error:
            raise RefusedError(refusal_for(error), route is MESSAGES) from None
        except Refusal as refusal:
            raise RefusedError(refusal, route is MESSAGES) from None
        return data

    async def _admit(self, route: Route, key: Any, data: dict[str, Any]) -> None:
        caller = caller_of(key, self._settings)
        request = read_request(route, data, caller, self._settings, self._meter.tokenizer)
        exchange = await self._meter.admit(caller, request)
        if task := asyncio.current_task():
            task.add_done_callback(exchange.task_ended)
        outer = (entry for entry in _entries.get() if not entry.exchange.ended)
        _entries.set((_Entry(exchange, key, data.get("litellm_call_id")), *outer))
        data["model"] = exchange.call.model
        exchange.prepare(data)

    def _resume(self, route: Route, key: object, data: dict[str, Any]) -> bool:
        """Keep the admission when LiteLLM's own limiter starts the request again on a fallback."""
        entry = next(iter(_entries.get()), None)
        if entry is None or entry.key is not key or entry.exchange.request.route is not route:
            return False
        if entry.exchange.ended or entry.exchange.charge.attempted:
            return False
        entry.call_id = data.get("litellm_call_id")
        entry.exchange.prepare(data)
        return True

    async def async_pre_call_deployment_hook(self, kwargs: dict[str, Any], call_type: Any) -> None:
        if exchange := _exchange_of(kwargs):
            exchange.attempt(getattr(call_type, "value", ""), kwargs, _deployment_of(kwargs))

    async def async_post_call_success_deployment_hook(
        self, request_data: dict[str, Any], response: object, call_type: object
    ) -> None:
        if exchange := _exchange_of(request_data):
            exchange.charge.answered(response)

    async def async_post_call_failure_deployment_hook(
        self, request_data: Mapping[str, Any], exception: Exception, call_type: object
    ) -> None:
        timed_out = getattr(exception, "status_code", None) == _TIMED_OUT
        if exchange := _exchange_of(request_data):
            if timed_out and request_data.get("client_side_timeout"):
                exchange.timed_out()
            else:
                exchange.charge.attempt_failed()

    async def async_post_call_success_hook(
        self, data: dict[str, Any], user_api_key_dict: object, response: object
    ) -> None:
        if exchange := _exchange_of(data):
            if not exchange.charge.attempted:
                exchange.charge.answered(response)
            exchange.end(Ending.COMPLETE)

    async def async_post_call_failure_hook(
        self,
        request_data: dict[str, Any],
        original_exception: Exception,
        user_api_key_dict: object,
        traceback_str: str | None = None,
    ) -> None:
        if exchange := _exchange_of(request_data):
            exchange.end(Ending.FAILED)
            exchange.stop_waiting()

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict: object, response: Any, request_data: dict[str, Any]
    ) -> AsyncGenerator[Any, None]:
        exchange = _exchange_of(request_data)
        if exchange is None or exchange.ended:
            async for chunk in response:
                yield chunk
            return
        try:
            async with aclosing(exchange.relay(response)) as chunks:
                async for chunk in chunks:
                    yield chunk
        except DeniedError as denied:
            raise RefusedError(refusal_for(denied), in_envelope=True) from None

    async def async_logging_hook(
        self, kwargs: dict[str, Any], result: object, call_type: str
    ) -> tuple[dict[str, Any], object]:
        """Read LiteLLM's log here, since a client's `no-log` switches the success event off."""
        if exchange := _exchange_of(kwargs):
            exchange.logged(result)
        return kwargs, result

    async def async_post_call_response_headers_hook(
        self,
        data: dict[str, Any],
        user_api_key_dict: object,
        response: object,
        request_headers: object = None,
    ) -> dict[str, str]:
        headers: dict[str, str] = {}
        if exchange := _exchange_of(data):
            reply = exchange.call.admission.response
            for kind, room in (("requests", reply.requests), ("tokens", reply.tokens)):
                if room is not None:
                    headers[f"x-ratelimit-limit-{kind}"] = str(room.limit)
                    headers[f"x-ratelimit-remaining-{kind}"] = str(room.remaining)
                    headers[f"x-ratelimit-reset-{kind}"] = f"{room.reset_seconds}s"
        return headers


def _close_at_shutdown(meter: Meter) -> None:
    """LiteLLM has no hook for its shutdown, and a signal ends it without running `atexit`."""
    shut_down = getattr(proxy_server, "proxy_shutdown_event", None)
    if shut_down is None:
        _log.warning("This version of LiteLLM will stop without flushing Weir's settles.")
        return

    @functools.wraps(shut_down)
    async def close_first(*args: object, **kwargs: object) -> None:
        try:
            await meter.close()
        finally:
            await shut_down(*args, **kwargs)

    proxy_server.proxy_shutdown_event = close_first
