"""Token counts, and reading them from OpenAI's and Anthropic's replies."""

import json
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Usage:
    """What a model call used. `input_tokens` includes the two cache counts."""

    input_tokens: int
    output_tokens: int
    cached_input_tokens: int = 0
    cache_write_tokens: int = 0


def read_usage(*parts: object) -> Usage | None:
    """Return the usage in a whole reply, or in a stream's events, or None if there is none.

    It reads OpenAI's chat, completions, embeddings and responses, and Anthropic's messages. Each
    part is an object of the vendor's package, a dict, or JSON text.
    """
    reader = UsageReader()
    for part in parts:
        reader.read(part)
    return reader.usage()


_COUNTS = (
    "prompt_tokens",
    "completion_tokens",
    "input_tokens",
    "output_tokens",
    "cache_read_input_tokens",
    "cache_creation_input_tokens",
)
_DETAILS = ("prompt_tokens_details", "input_tokens_details")
_DETAIL_COUNTS = ("cached_tokens", "cache_write_tokens")
# A stream's event may hold the usage in one of these fields.
_WRAPPERS = ("response", "message", "chunk")


class UsageReader:
    """Keeps the latest value of each count, because streams report running totals."""

    __slots__ = ("_counts",)

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}

    def read(self, part: object) -> bool:
        """Take the counts in a reply or an event, and say whether it has a usage."""
        if isinstance(part, str | bytes):
            try:
                part = json.loads(part)
            except ValueError:
                return False
        usage = _get(part, "usage")
        for name in _WRAPPERS:
            if usage is None:
                usage = _get(_get(part, name), "usage")
        if usage is None:
            return False
        self._take(usage, _COUNTS)
        for name in _DETAILS:
            self._take(_get(usage, name), _DETAIL_COUNTS)
        return True

    def usage(self) -> Usage | None:
        counts = self._counts
        if counts.keys().isdisjoint(_COUNTS):
            return None
        read = counts.get("cache_read_input_tokens", 0)
        written = counts.get("cache_creation_input_tokens", 0)
        # Anthropic's input_tokens leaves out these two counts, which OpenAI does not send.
        whole_input = counts.get("input_tokens", 0) + read + written
        return Usage(
            input_tokens=counts.get("prompt_tokens", whole_input),
            output_tokens=counts.get("completion_tokens", counts.get("output_tokens", 0)),
            cached_input_tokens=counts.get("cached_tokens", read),
            cache_write_tokens=counts.get("cache_write_tokens", written),
        )

    def _take(self, source: object, names: tuple[str, ...]) -> None:
        for name in names:
            count = _get(source, name)
            if type(count) is int and count >= 0:
                self._counts[name] = count


def _get(source: object, name: str) -> object:
    return source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)
