"""Deciding what a request is charged, from all that LiteLLM's hooks have shown of it."""

from collections import Counter
from dataclasses import fields, replace
from enum import Enum, auto

from .._counts import bounded_sum
from .._paths import at, paths_of
from .._reader import UsageReader
from .._usage import PromptUsage, Usage
from ._estimate import estimate_output
from ._progress import Progress
from ._request import Request

_NOTHING = Usage(0, 0)
_COUNTS = [field.name for field in fields(PromptUsage)]
_STATUSES = paths_of("status response.status")


class Ending(Enum):
    COMPLETE = auto()
    FAILED = auto()
    LEFT = auto()
    """The client left, or the request was cancelled."""
    CUT = auto()
    """A budget or quota had no more room for the stream."""


class Charge:
    """The providers' calls for one request, and their usage."""

    def __init__(self, request: Request, progress: Progress) -> None:
        self.attempted = False
        self.translated = False
        """LiteLLM serves the route with another API, so the client sees only part of the usage."""
        self._request = request
        self._progress = progress
        self._running = False
        self._billed = _NOTHING
        self._restated = _NOTHING
        self._logged = _NOTHING
        self._log_is_final = False

    def attempt(self, call_type: str) -> None:
        """Note a try, a retry or a fallback. A translation is one call inside another."""
        self.attempted = self._running = True
        self.translated = call_type != self._request.route.call_type

    def attempt_failed(self) -> None:
        self._running = False

    def answered(self, reply: object) -> None:
        """Note a whole reply. One that no call was waiting for restates those inside it."""
        usage = _usage_in(reply)
        if self._running or not self.attempted:
            if not usage.input_tokens:
                output = usage.output_tokens or estimate_output(reply, self._progress.tokenizer)
                usage = self._with_input(usage, output, usage.reasoning_tokens)
            self._billed = _sum(self._billed, usage)
        else:
            self._restated = _larger(self._restated, usage)
        self._running = False

    def logged(self, reply: object) -> None:
        """Note what LiteLLM logs for a stream. Of one that was cut short, it may be a guess."""
        self._logged = _usage_in(reply)
        self._log_is_final = any(at(reply, path) == "completed" for path in _STATUSES)

    def usage(self, ending: Ending, ended_at: float, reserved: int) -> Usage:
        request, progress = self._request, self._progress
        usage = _larger(self._billed, self._restated)
        streamed = _larger(progress.reader.usage_or(_NOTHING), self._logged)
        if progress.final or self._log_is_final:
            # LiteLLM can make a stream from a whole reply, and both then state its usage.
            usage = _larger(usage, streamed)
        elif progress.output or (self._running and not self._failed_at_once(ending)):
            output = max(progress.output, streamed.output_tokens)
            until = ended_at if ending is Ending.LEFT or not progress.began else None
            hidden = progress.hidden(until, request.reasons, request.choices)
            hidden = min(hidden, max(reserved - output, 0))
            reasoning = streamed.reasoning_tokens + hidden
            usage = _sum(usage, self._with_input(streamed, output + hidden, reasoning))
        return replace(usage, service_tier=usage.service_tier or request.assumed_tier)

    def _failed_at_once(self, ending: Ending) -> bool:
        """Say whether a stream failed before any output. Its call has no failure of its own."""
        return ending is Ending.FAILED and self._progress.opened

    def _with_input(self, usage: Usage, output: int, reasoning: int) -> Usage:
        whole = usage.input_tokens or self._request.params["input_tokens"]
        return replace(usage, input_tokens=whole, output_tokens=output, reasoning_tokens=reasoning)


def _usage_in(reply: object) -> Usage:
    reader = UsageReader()
    reader.read(reply)
    return reader.usage_or(_NOTHING)


def _sum(a: Usage, b: Usage) -> Usage:
    if a == _NOTHING:
        return b
    uses = Counter(a.uses) + Counter(b.uses)
    return replace(bounded_sum(a, b), service_tier=b.service_tier or a.service_tier, uses=uses)


def _larger(a: Usage, b: Usage) -> Usage:
    """Join two accounts of one call, each of which may leave some counts out."""
    if _NOTHING in (a, b):
        return b if a == _NOTHING else a
    counts = {name: max(getattr(a, name), getattr(b, name)) for name in _COUNTS}
    return replace(
        bounded_sum(Usage(**counts), _NOTHING),
        service_tier=a.service_tier or b.service_tier,
        uses=Counter(a.uses) | Counter(b.uses),
        prompts=a.prompts or b.prompts,
    )
