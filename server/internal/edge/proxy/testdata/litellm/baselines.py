"""Callbacks for the benchmark, which show the least that Weir's could cost."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

from litellm.integrations.custom_logger import CustomLogger
from weir import Admission, AsyncClient, Usage


class Baseline(CustomLogger):
    """Has the hooks of Weir's callback, and reads neither request nor reply.

    With a client, it makes one Admit and one Settle of fixed amounts. It is for one caller.
    """

    def __init__(self, client: AsyncClient | None) -> None:
        super().__init__()
        self.client = client
        self.admission: Admission | None = None
        self.settling: asyncio.Task[Any] | None = None

    async def async_pre_call_hook(self, user_api_key_dict: Any, data: Any, **_: Any) -> Any:
        if self.client:
            if self.settling:
                await self.settling
            self.admission = await self.client.admit(
                group=user_api_key_dict.team_id,
                model=data["model"],
                input_tokens=300,
                max_output_tokens=100,
            )
        if data.get("stream"):
            data["stream_options"] = {"include_usage": True}
        return data

    def settle(self) -> None:
        if self.client and self.admission:
            self.settling = asyncio.create_task(self.client.settle(self.admission, Usage(300, 100)))

    async def async_post_call_success_hook(self, *_: Any, **__: Any) -> None:
        self.settle()

    async def async_post_call_streaming_iterator_hook(
        self, response: Any, **_: Any
    ) -> AsyncGenerator[Any, None]:
        async for chunk in response:
            yield chunk
        self.settle()

    async def async_pre_call_deployment_hook(self, *_: Any, **__: Any) -> None:
        pass

    async def async_post_call_success_deployment_hook(self, *_: Any, **__: Any) -> None:
        pass

    async def async_post_call_response_headers_hook(self, *_: Any, **__: Any) -> dict[str, str]:
        return {}


BASELINES = {"idle": Baseline(None), "bare": Baseline(AsyncClient())}
