"""The asyncio client."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import datetime
from decimal import Decimal
from typing import Any, Self, Unpack

from ._admission import Admission, AdmitParams
from ._base import BaseClient, Service, refuse_if_forked
from ._engine import Engine
from ._growth import AsyncCall
from ._guard import Guard
from ._usage import Usage
from .gen.weir.v1.admission_service_connect import AdmissionServiceClient
from .gen.weir.v1.admission_service_pb import SettleResponse
from .gen.weir.v1.analytics_service_connect import AnalyticsServiceClient
from .gen.weir.v1.audit_service_connect import AuditServiceClient
from .gen.weir.v1.billing_service_connect import BillingServiceClient
from .gen.weir.v1.config_service_connect import ConfigServiceClient
from .gen.weir.v1.counter_service_connect import CounterServiceClient
from .gen.weir.v1.end_user_service_connect import EndUserServiceClient
from .gen.weir.v1.grant_service_connect import GrantServiceClient
from .gen.weir.v1.group_service_connect import GroupServiceClient
from .gen.weir.v1.identity_provider_service_connect import IdentityProviderServiceClient
from .gen.weir.v1.key_service_connect import KeyServiceClient
from .gen.weir.v1.model_service_connect import ModelServiceClient
from .gen.weir.v1.price_service_connect import PriceServiceClient
from .gen.weir.v1.user_service_connect import UserServiceClient
from .gen.weir.v1.webhook_service_connect import WebhookServiceClient
from .gen.weir.v1.workspace_service_connect import WorkspaceServiceClient


class AsyncClient(BaseClient):
    """A client for asyncio, with the methods of `Client`. Share one among a loop's tasks.

    Close it, or use `async with`, before the loop ends, so that pending settles are flushed.
    """

    admission = Service(AdmissionServiceClient)
    analytics = Service(AnalyticsServiceClient)
    audit = Service(AuditServiceClient)
    billing = Service(BillingServiceClient)
    config = Service(ConfigServiceClient)
    counters = Service(CounterServiceClient)
    end_users = Service(EndUserServiceClient)
    grants = Service(GrantServiceClient)
    groups = Service(GroupServiceClient)
    identity_providers = Service(IdentityProviderServiceClient)
    keys = Service(KeyServiceClient)
    models = Service(ModelServiceClient)
    prices = Service(PriceServiceClient)
    users = Service(UserServiceClient)
    webhooks = Service(WebhookServiceClient)
    workspaces = Service(WorkspaceServiceClient)

    def _prepare(self) -> None:
        self._engine: Engine | None = None

    async def admit(self, *, wait_seconds: float = 0, **params: Unpack[AdmitParams]) -> Admission:
        """Reserve the estimate, as `Client.admit` does. A cancelled call takes nothing."""
        return await self._running_engine().admit(params, wait_seconds)

    async def settle(
        self,
        admission: Admission | str,
        usage: Usage,
        *,
        metadata: Mapping[str, Any] | None = None,
        cost_usd: str | Decimal | None = None,
        model: str | None = None,
    ) -> SettleResponse:
        """Replace the estimate with what was used, as `Client.settle` does."""
        return await self._running_engine().settle(admission, usage, metadata, cost_usd, model)

    async def renew(self, admission: Admission | str, *, lease_seconds: int = 0) -> datetime | None:
        """Extend the lease, as `Client.renew` does."""
        return await self._running_engine().renew(admission, lease_seconds)

    async def grow(
        self,
        admission: Admission | str,
        *,
        max_output_tokens: int = 0,
        input_tokens: int = 0,
        fit_output: bool = False,
        lease_seconds: int = 0,
    ) -> int:
        """Raise the estimate, as `Client.grow` does."""
        return await self._running_engine().grow(
            admission, max_output_tokens, input_tokens, fit_output, lease_seconds
        )

    @asynccontextmanager
    async def guard(
        self, *, wait_seconds: float = 0, **params: Unpack[AdmitParams]
    ) -> AsyncIterator[AsyncCall]:
        """Admit, run an `async with` block and always settle, as `Client.guard` does."""
        guard = await Guard.begin(self._running_engine(), params, wait_seconds, AsyncCall)
        try:
            yield guard.call
        except BaseException as error:
            await guard.end(error)
            raise
        await guard.end(None)

    async def close(self) -> None:
        """Flush pending settles, for the client's timeout at most, and refuse further calls."""
        if self._closed:
            return
        engine = self._running_engine() if self._engine is not None else None
        self._closed = True
        if engine is not None:
            await engine.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def _running_engine(self) -> Engine:
        self._refuse_if_closed()
        engine = self._engine
        if engine is not None:
            if engine.loop is asyncio.get_running_loop():
                return engine
            refuse_if_forked()
            if not engine.loop.is_closed():
                raise RuntimeError("An AsyncClient serves one event loop at a time.")
            engine.settler.abort()
        self._engine = Engine(self)
        return self._engine
