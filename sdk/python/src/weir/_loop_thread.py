"""An engine on an event loop in a thread of its own, which other threads call and wait for."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._base import BaseClient
from ._engine import Engine

Result = TypeVar("Result")


class StoppedError(RuntimeError):
    def __init__(self) -> None:
        super().__init__("The Weir client is closed.")


class LoopThread:
    def __init__(self, client: BaseClient) -> None:
        # The lock is re-entrant because the garbage collector can end a guard anywhere.
        self._lock = threading.RLock()
        self._stopped = False
        self._stop = asyncio.Event()
        started: concurrent.futures.Future[Engine] = concurrent.futures.Future()

        async def serve() -> None:
            try:
                engine = Engine(client)
            except Exception as error:
                started.set_exception(error)
                return
            started.set_result(engine)
            await self._stop.wait()
            await engine.close()

        self._thread = threading.Thread(
            target=lambda: asyncio.run(serve()), name="weir", daemon=True
        )
        self._thread.start()
        self._engine = started.result()

    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def start(
        self, work: Callable[[Engine], Awaitable[Result]]
    ) -> concurrent.futures.Future[Result]:
        """Begin `work` on the loop, or raise StoppedError."""

        async def run() -> Result:
            return await work(self._engine)

        with self._lock:
            if self._stopped:
                raise StoppedError
            return asyncio.run_coroutine_threadsafe(run(), self._engine.loop)

    def run(
        self,
        work: Callable[[Engine], Awaitable[Result]],
        undo: Callable[[Engine, Result], None] | None = None,
    ) -> Result:
        """Return the result of `work`.

        If the wait is interrupted, as by Ctrl-C, the work is cancelled, or else undone.
        """
        if self.is_current():
            raise RuntimeError("A Client cannot be called from its own on_lost_settle.")
        finished: list[Result] = []

        async def keep_result(engine: Engine) -> Result:
            finished.append(await work(engine))
            return finished[0]

        async def clean_up(engine: Engine) -> None:
            if finished and undo is not None:
                undo(engine, finished[0])

        future = self.start(keep_result)
        try:
            # This waits without raising the work's own error.
            future.exception()
        except concurrent.futures.CancelledError:
            raise StoppedError from None
        except BaseException:
            future.cancel()
            with self._lock:
                if not self._stopped:
                    self.start(clean_up)
            raise
        return future.result()

    def stop(self) -> None:
        """Close the engine, and wait for its thread to end."""
        with self._lock:
            if not self._stopped:
                self._stopped = True
                self._engine.loop.call_soon_threadsafe(self._stop.set)
        if not self.is_current():
            self._thread.join()
