"""Retrying through an outage."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._errors import OutageError, WeirError

Result = TypeVar("Result")

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 0.5


def backoff(failures: int, longest: float = _LONGEST_PAUSE) -> float:
    """Return a jittered pause in seconds, which doubles with each earlier failure."""
    return min(_FIRST_PAUSE * 2.0 ** min(failures, 16), longest) * random.uniform(0.5, 1)


async def retry(
    attempt: Callable[[float], Awaitable[Result | WeirError]], timeout: float, hold: float = 0
) -> Result:
    """Repeat `attempt`, which takes a deadline, while it reports an outage. Raise its last error.

    `hold` is the time for which the server may rightly keep the call. It extends the deadline,
    but not the time for which an outage is put up with.
    """
    now = asyncio.get_running_loop().time
    give_up = deadline = now() + timeout + hold
    failures = 0
    while isinstance(result := await attempt(deadline), WeirError):
        give_up = min(give_up, now() + timeout)
        pause = backoff(failures)
        if not isinstance(result, OutageError) or now() + pause >= give_up:
            raise result
        failures += 1
        await asyncio.sleep(pause)
    return result
