"""Keeping a guard's reservation ahead of its output."""

import logging

from connectrpc.code import Code

from ._admission import Admission, AdmitParams, Call
from ._base import refuse_if_forked
from ._engine import Engine
from ._errors import OutageError, RejectedError, WeirError, invalid_argument
from ._loop_thread import LoopThread

_log = logging.getLogger("weir")

_MAX_TOKENS = 2**31 - 1
# A guard reserves at least this many tokens ahead of its stream.
_LEAST_RISE = 256


class Growth:
    """How far a call's output has come, and how far its reservation reaches."""

    __slots__ = ("_admission", "_covered", "_engine", "_lease", "ended", "stopped", "streamed")

    def __init__(self, engine: Engine, params: AdmitParams, admission: Admission) -> None:
        self._engine = engine
        self._admission = admission
        self._lease = params.get("lease_seconds") or 0
        self._covered = output_estimate(params, admission)
        self.streamed = 0
        self.stopped = False
        """The caller has been told to stop."""
        self.ended = False

    def note(self, output_tokens: int) -> bool:
        """Take in a count, and return whether the reservation must grow for it."""
        if not isinstance(output_tokens, int) or not 0 <= output_tokens <= _MAX_TOKENS:
            problem = f"output_tokens must be an integer from 0 to {_MAX_TOKENS}."
            raise invalid_argument("output_tokens", problem)
        self.streamed = max(self.streamed, output_tokens)
        return self._is_behind()

    async def catch_up(self) -> None:
        # Near a limit Weir grants a part of what is left, which may not be enough.
        while self._is_behind():
            asked = min(self.streamed + max(self.streamed // 4, _LEAST_RISE), _MAX_TOKENS)
            granted = 0
            try:
                granted = await self._engine.grow(self._admission, asked, 0, True, self._lease)
            except WeirError as error:
                if not (self._engine.fail_open and _leaves_undecided(error)):
                    self.stopped = True
                    raise
                _log.warning("Letting a stream go on unchecked. %s", error)
            self._covered = max(self._covered, granted or asked)

    def _is_behind(self) -> bool:
        is_open = bool(self._admission.reservation) and not self.ended
        return is_open and self.streamed > self._covered


def _leaves_undecided(error: WeirError) -> bool:
    """Return whether Weir is out of reach, or no longer holds the reservation."""
    closed = isinstance(error, RejectedError) and error.rpc_code == Code.FAILED_PRECONDITION.value
    return closed or isinstance(error, OutageError)


def output_estimate(params: AdmitParams, admission: Admission) -> int:
    granted = admission.max_output_tokens
    return (params.get("max_output_tokens") or 0) if granted is None else granted


class SyncCall(Call):
    """The `Call` of a `Client`'s guard."""

    __slots__ = ("_growth", "_thread")

    def __init__(self, admission: Admission, growth: Growth, thread: LoopThread) -> None:
        super().__init__(admission)
        self._growth = growth
        self._thread = thread

    def streamed(self, output_tokens: int) -> None:
        """Say how many output tokens the call has produced in all, before passing them on.

        It returns at once while the reservation covers the count. Otherwise it raises the
        reservation to a quarter more than the count, or at least 256 tokens more.

        It raises DeniedError once a hard budget or quota has no more room. After any error, stop
        the model call; the guard charges at least the count. With `fail_open` the stream goes on
        if Weir is out of reach or no longer holds the reservation.
        """
        if self._growth.note(output_tokens):
            refuse_if_forked()
            self._thread.run(lambda _: self._growth.catch_up())


class AsyncCall(Call):
    """The `Call` of an `AsyncClient`'s guard."""

    __slots__ = ("_growth",)

    def __init__(self, admission: Admission, growth: Growth) -> None:
        super().__init__(admission)
        self._growth = growth

    async def streamed(self, output_tokens: int) -> None:
        """Keep the reservation ahead of the output, as `SyncCall.streamed` does."""
        if self._growth.note(output_tokens):
            await self._growth.catch_up()
