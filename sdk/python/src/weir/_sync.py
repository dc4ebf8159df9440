"""The blocking client."""

import atexit
import concurrent.futures
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any, Self, Unpack

from ._admission import Admission, AdmitParams
from ._base import BaseClient, Service, forked_after_use, refuse_if_forked
from ._errors import OutageError
from ._growth import SyncCall
from ._guard import Guard
from ._loop_thread import LoopThread, StoppedError
from ._settler import report_lost
from ._usage import Usage
from .gen.weir.v1.admission_service_connect import AdmissionServiceClientSync
from .gen.weir.v1.admission_service_pb import SettleResponse
from .gen.weir.v1.analytics_service_connect import AnalyticsServiceClientSync
from .gen.weir.v1.audit_service_connect import AuditServiceClientSync
from .gen.weir.v1.billing_service_connect import BillingServiceClientSync
from .gen.weir.v1.config_service_connect import ConfigServiceClientSync
from .gen.weir.v1.counter_service_connect import CounterServiceClientSync
from .gen.weir.v1.end_user_service_connect import EndUserServiceClientSync
from .gen.weir.v1.grant_service_connect import GrantServiceClientSync
from .gen.weir.v1.group_service_connect import GroupServiceClientSync
from .gen.weir.v1.identity_provider_service_connect import IdentityProviderServiceClientSync
from .gen.weir.v1.key_service_connect import KeyServiceClientSync
from .gen.weir.v1.model_service_connect import ModelServiceClientSync
from .gen.weir.v1.price_service_connect import PriceServiceClientSync
from .gen.weir.v1.user_service_connect import UserServiceClientSync
from .gen.weir.v1.webhook_service_connect import WebhookServiceClientSync
from .gen.weir.v1.workspace_service_connect import WorkspaceServiceClientSync


class Client(BaseClient):
    """A blocking client. Share one among all threads, so that their calls are merged.

    Its first call starts a background thread, which runs until `close` or the program's exit.
    """

    admission = Service(AdmissionServiceClientSync)
    analytics = Service(AnalyticsServiceClientSync)
    audit = Service(AuditServiceClientSync)
    billing = Service(BillingServiceClientSync)
    config = Service(ConfigServiceClientSync)
    counters = Service(CounterServiceClientSync)
    end_users = Service(EndUserServiceClientSync)
    grants = Service(GrantServiceClientSync)
    groups = Service(GroupServiceClientSync)
    identity_providers = Service(IdentityProviderServiceClientSync)
    keys = Service(KeyServiceClientSync)
    models = Service(ModelServiceClientSync)
    prices = Service(PriceServiceClientSync)
    users = Service(UserServiceClientSync)
    webhooks = Service(WebhookServiceClientSync)
    workspaces = Service(WorkspaceServiceClientSync)

    def _prepare(self) -> None:
        self._lock = threading.Lock()
        self._thread: LoopThread | None = None

    def admit(self, *, wait_seconds: float = 0, **params: Unpack[AdmitParams]) -> Admission:
        """Reserve the estimate against every limit. Settle the result when the call is over.

        After a denial it sleeps for the retry time and asks again, for as long as that fits in
        `wait_seconds`. It raises DeniedError, OutageError or RejectedError.
        """
        return self._running_thread().run(
            lambda engine: engine.admit(params, wait_seconds),
            undo=lambda engine, admission: engine.give_back(params, admission),
        )

    def settle(
        self,
        admission: Admission | str,
        usage: Usage,
        *,
        metadata: Mapping[str, Any] | None = None,
        cost_usd: str | Decimal | None = None,
        model: str | None = None,
    ) -> SettleResponse:
        """Free the slot of an admission, or of its reservation, and charge what was used.

        `cost_usd` is the true cost, which is charged in place of the price. `model` is the model
        that served the call, if a gateway chose another, and its price applies if it has one.

        Repeats count once. It does nothing for an admission that reserved nothing. It raises
        OutageError or RejectedError.
        """
        return self._running_thread().run(
            lambda engine: engine.settle(admission, usage, metadata, cost_usd, model)
        )

    def renew(self, admission: Admission | str, *, lease_seconds: int = 0) -> datetime | None:
        """Extend the lease to `lease_seconds` from now (300 by default), and return its end.

        It returns None for an admission that reserved nothing.
        """
        return self._running_thread().run(lambda engine: engine.renew(admission, lease_seconds))

    def grow(
        self,
        admission: Admission | str,
        *,
        max_output_tokens: int = 0,
        input_tokens: int = 0,
        fit_output: bool = False,
        lease_seconds: int = 0,
    ) -> int:
        """Renew the lease, raise the estimates to these totals, and return the output's.

        It raises DeniedError if a hard budget or quota has no room for the rise. With `fit_output`
        it takes a part of the output's rise instead, if any fits. An estimate is never lowered.
        """
        return self._running_thread().run(
            lambda engine: engine.grow(
                admission, max_output_tokens, input_tokens, fit_output, lease_seconds
            )
        )

    @contextmanager
    def guard(
        self, *, wait_seconds: float = 0, **params: Unpack[AdmitParams]
    ) -> Iterator[SyncCall]:
        """Admit as `admit` does, renew the lease while a `with` block runs, and always settle.

        It charges what the block recorded. If that is nothing, it charges the whole estimate, or
        the input estimate if the block raised. A count given to `streamed` takes the place of the
        output estimate. A failure to settle is never raised: an outage is retried in the
        background, and what is given up goes to `on_lost_settle`.
        """
        thread = self._running_thread()
        make_call = partial(SyncCall, thread=thread)
        guard: Guard[SyncCall] = thread.run(
            lambda engine: Guard.begin(engine, params, wait_seconds, make_call),
            undo=lambda _, guard: guard.abandon(),
        )
        try:
            yield guard.call
        except BaseException as error:
            self._end(thread, guard, error)
            raise
        self._end(thread, guard, None)

    def close(self) -> None:
        """Flush pending settles, for the client's timeout at most, and refuse further calls."""
        if forked_after_use():
            return
        with self._lock:
            self._closed = True
        if self._thread is not None:
            self._thread.stop()
            atexit.unregister(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _running_thread(self) -> LoopThread:
        refuse_if_forked()
        with self._lock:
            self._refuse_if_closed()
            if self._thread is None:
                self._thread = LoopThread(self)
                atexit.register(self.close)
            return self._thread

    def _end(self, thread: LoopThread, guard: Guard[SyncCall], error: BaseException | None) -> None:
        if forked_after_use():
            # The reservation is the parent's to settle.
            return
        try:
            ending = thread.start(lambda _: guard.end(error))
        except StoppedError as stopped:
            if guard.call.admission.reservation:
                outage = OutageError(str(stopped))
                report_lost(guard.settlement(error), outage, self._on_lost_settle)
            return
        # The garbage collector can close a generator, and its guard, on the loop's own thread.
        if not thread.is_current():
            with suppress(concurrent.futures.CancelledError):
                ending.result()
