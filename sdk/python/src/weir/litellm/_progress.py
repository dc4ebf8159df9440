"""What the chunks of a stream show of the model's work, on any of the routes."""

import json
from collections.abc import Iterator
from typing import Any

from .._paths import MAX_COUNT, at, items, paths_of, plain
from .._reader import UsageReader
from ._estimate import Tokenizer, count_text

# These stand in for reasoning that no usage reported, as in the proxy.
_HIDDEN_TOKENS_PER_SECOND = 250
_SHORTEST_PAUSE = 1.0
_LEAST_HIDDEN_TOKENS = 1024
# Of a longer line of a raw stream, nothing is read.
_MAX_LINE_BYTES = 8 << 20

_LAST_EVENTS = ("message_delta", "response.completed", "response.incomplete", "response.failed")
_ANSWER = paths_of("content refusal text partial_json function_call.arguments")
_THOUGHTS = paths_of("reasoning_content thinking")
_TOOL_CALLS, _ARGUMENTS = paths_of("tool_calls function.arguments")
_STARTED = paths_of("item.type content_block.type")


class Progress:
    def __init__(self, tokenizer: Tokenizer, now: float) -> None:
        self.reader = UsageReader()
        self.output = 0
        """The tokens of the answer and of the reasoning that was shown."""
        self.final = False
        """The stream has stated its whole usage."""
        self.opened = False
        """The provider has answered with a stream."""
        self.began = False
        """A chunk has come."""
        self.failed = False
        """The stream has had an event that says so."""
        self.tokenizer = tokenizer
        self._thoughts = 0
        self._reasoned = False
        self._answered_at = now
        self._quiet = 0.0
        self._line = bytearray()

    def note(self, chunk: object, now: float) -> None:
        """Take a chunk: an event as an object, or any piece of a raw stream of events."""
        self.began = True
        if isinstance(chunk, str):
            chunk = chunk.encode(errors="replace")
        for event in self._events_in(chunk) if isinstance(chunk, bytes) else (plain(chunk),):
            if isinstance(event, dict):
                self._note_event(event, now)

    def try_began(self, now: float) -> None:
        """No model was at work in the time before a try, such as LiteLLM's pause before a retry."""
        self._answered_at = now

    def try_timed_out(self, now: float) -> None:
        self._quiet, self._answered_at = self._quiet_until(now), now

    def hidden(self, until: float | None, reasons: bool, choices: int) -> int:
        """Estimate the reasoning that was never shown, up to a time or else to the last output."""
        quiet = self._quiet if until is None else self._quiet_until(until)
        each = int(quiet * _HIDDEN_TOKENS_PER_SECOND)
        if reasons or self._reasoned:
            each = max(each, _LEAST_HIDDEN_TOKENS)
        return max(each * choices - self._thoughts, 0)

    def _events_in(self, piece: bytes) -> Iterator[object]:
        *ends, rest = piece.split(b"\n")
        for end in ends:
            line, self._line = self._line + end, bytearray()
            if line.startswith(b"data:"):
                try:
                    yield json.loads(line[len(b"data:") :])
                except (ValueError, RecursionError):
                    continue
        self._line += rest
        if len(self._line) > _MAX_LINE_BYTES:
            self._line = bytearray(b":")

    def _note_event(self, event: dict[str, Any], now: float) -> None:
        kind = getattr(event.get("type"), "value", event.get("type"))
        if not isinstance(kind, str):
            self._note_choices(event, now)
        elif kind == "content_block_delta":
            self._note_delta(event.get("delta"), now)
        elif kind.endswith(".delta"):
            if kind != "response.audio.delta":
                self._add(event.get("delta"), kind.startswith("response.reasoning"), now)
        else:
            self._reasoned |= any(
                at(event, path) in ("reasoning", "thinking", "redacted_thinking")
                for path in _STARTED
            )
            self.failed |= kind in ("error", "response.failed")
            self.final |= self.reader.read(event) and kind in _LAST_EVENTS

    def _note_choices(self, event: dict[str, Any], now: float) -> None:
        choices = event.get("choices")
        for choice in map(plain, choices if isinstance(choices, list) else ()):
            if isinstance(choice, dict):
                self._add(choice.get("text"), False, now)
                self._note_delta(choice.get("delta"), now)
        if event.get("usage") is not None:
            self.final |= self.reader.read(event)
        elif tier := event.get("service_tier"):
            self.reader.read({"service_tier": tier})

    def _note_delta(self, delta: object, now: float) -> None:
        if (delta := plain(delta)) is None:
            return
        for path in _ANSWER:
            self._add(at(delta, path), False, now)
        for call in items(delta, _TOOL_CALLS):
            self._add(at(call, _ARGUMENTS), False, now)
        for path in _THOUGHTS:
            self._add(at(delta, path), True, now)

    def _add(self, piece: object, is_thought: bool, now: float) -> None:
        if not piece or not isinstance(piece, str):
            return
        tokens = count_text(piece, self.tokenizer)
        self.output = min(self.output + tokens, MAX_COUNT)
        if is_thought:
            self._thoughts, self._reasoned = self._thoughts + tokens, True
        else:
            self._quiet, self._answered_at = self._quiet_until(now), now

    def _quiet_until(self, now: float) -> float:
        pause = now - self._answered_at
        return self._quiet + (pause if pause >= _SHORTEST_PAUSE else 0)
