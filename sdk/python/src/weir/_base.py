"""What the two clients share: their settings, and the generated clients that carry the token."""

import math
import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast
from urllib.parse import urlsplit

from connectrpc.client import ConnectClient, ConnectClientSync
from connectrpc.request import RequestContext

from ._settler import LostSettle

Stub = TypeVar("Stub", bound=ConnectClient | ConnectClientSync)

_SERVICE_TIMEOUT_MS = 30_000

# The process that started the HTTP library's threads, which a fork does not copy.
_connected_pid: int | None = None


def forked_after_use() -> bool:
    return _connected_pid is not None and _connected_pid != os.getpid()


def refuse_if_forked() -> None:
    """Raise where every call would time out, which a client that fails open would hide."""
    if forked_after_use():
        raise RuntimeError(
            "This process was forked after its parent called Weir, and cannot reach it. Make the "
            "first call after the fork, or start processes with the 'spawn' method."
        )


class BaseClient:
    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        fail_open: bool = False,
        timeout: float = 5.0,
        batching: bool = True,
        on_lost_settle: Callable[[LostSettle], object] | None = None,
    ) -> None:
        """Make a client. It connects at its first call.

        Args:
            url: The server. The default is $WEIR_URL.
            token: A workspace token. The default is $WEIR_TOKEN.
            fail_open: In an outage, admit requests, marked `failed_open`, instead of raising.
            timeout: The seconds that a call may take with all its retries, not counting a wait
                in the server's queue.
            batching: Merge concurrent calls into one RPC.
            on_lost_settle: Told of each background settle that is given up. It must not block.
        """
        if not 0 < timeout < math.inf:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout}.")
        self._url = _checked_url(os.environ.get("WEIR_URL", "") if url is None else url)
        self._auth = _Authorizer(os.environ.get("WEIR_TOKEN", "") if token is None else token)
        self._fail_open = fail_open
        self._timeout = timeout
        self._batching = batching
        self._on_lost_settle = on_lost_settle
        self._closed = False
        self._stubs: dict[type, object] = {}
        self._prepare()

    def _prepare(self) -> None:
        """Set up a subclass's own state."""

    def service(self, stub: type[Stub]) -> Stub:
        """Return a generated client, of the given class, that has this client's URL and token.

        Its calls are not retried, and raise `connectrpc.errors.ConnectError`.
        """
        global _connected_pid
        refuse_if_forked()
        _connected_pid = os.getpid()
        if stub not in self._stubs:
            self._stubs[stub] = stub(
                self._url,
                interceptors=[self._auth],
                timeout_ms=_SERVICE_TIMEOUT_MS,
                # Messages are small, so compression costs more than it saves.
                send_compression=None,
                accept_compression=(),
            )
        return cast(Stub, self._stubs[stub])

    def _refuse_if_closed(self) -> None:
        if self._closed:
            raise RuntimeError("The Weir client is closed.")


class Service(Generic[Stub]):
    """An attribute of a client that holds a generated client."""

    def __init__(self, stub: type[Stub]) -> None:
        self._stub = stub

    def __get__(self, client: BaseClient | None, owner: type) -> Stub:
        return cast(Stub, self) if client is None else client.service(self._stub)


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or any(c in "?#@" or c.isspace() for c in url):
        raise ValueError(
            "url, or WEIR_URL, must be the server's address, such as http://host:8080."
        )
    return url.rstrip("/")


class _Authorizer:
    """An interceptor, for both kinds of generated client, that sends the workspace token."""

    def __init__(self, token: str) -> None:
        token = token.strip()
        if not (token and token.isascii() and token.isprintable()):
            raise ValueError("token, or WEIR_TOKEN, must be a workspace token, in printable ASCII.")
        self._header = f"Bearer {token}"

    def on_start_sync(self, ctx: RequestContext[Any, Any], /) -> None:
        ctx.request_headers["authorization"] = self._header

    async def on_start(self, ctx: RequestContext[Any, Any]) -> None:
        self.on_start_sync(ctx)

    def on_end_sync(self, *args: object, **kwargs: object) -> None:
        pass

    async def on_end(self, *args: object, **kwargs: object) -> None:
        pass
