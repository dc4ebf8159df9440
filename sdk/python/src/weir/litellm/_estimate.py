"""Estimating what a model will read, before it has been asked."""

import random
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._paths import MAX_COUNT

Tokenizer = Callable[[str], int]
"""Returns the number of tokens in a short text."""

# A tokenizer is slow on long unbroken text, so it sees a piece at a time. Longer text is sampled.
_PIECE = 512
_MAX_PIECES = 32
_MEDIA_TOKENS = 765
_MESSAGE_TOKENS = 4

_INPUT_FIELDS = """
    messages input prompt suffix system instructions tools functions response_format text
    output_format output_config prediction
"""
# The names that shape a message, which the model does not read. It reads those of a schema.
_SHAPE = frozenset({"content", "text", "role", "type", "source", "image_url", "input_audio"})
_MEDIA = frozenset({"url", "image_url", "file_url", "file_data", "file_id", "data"})
_UNREAD = frozenset({"type", "signature", "encrypted_content"})
# Prose in the place of media or of a signature counts as text.
_OPAQUE = re.compile(r"[!-~]*")


@dataclass(slots=True)
class Estimate:
    tokens: int = 0
    cache_write_1h: bool = False
    audio: bool = False


def count_text(text: str, tokenizer: Tokenizer) -> int:
    """Count a short text whole, and a long one from a random piece of each of its stretches."""
    if len(text) <= _PIECE * _MAX_PIECES:
        return sum(tokenizer(text[at : at + _PIECE]) for at in range(0, len(text), _PIECE))
    stretch = len(text) // _MAX_PIECES
    starts = (i * stretch + random.randint(0, stretch - _PIECE) for i in range(_MAX_PIECES))
    sampled = sum(tokenizer(text[at : at + _PIECE]) for at in starts)
    return sampled * len(text) // (_PIECE * _MAX_PIECES)


def estimate_input(data: Mapping[str, Any], tokenizer: Tokenizer) -> Estimate:
    estimate = Estimate()
    texts: list[str] = []
    left: list[tuple[str, object]] = [("", data.get(name)) for name in _INPUT_FIELDS.split()]
    left.append(("cache_control", data.get("cache_control")))
    while left:
        name, value = left.pop()
        if name == "cache_control" and isinstance(value, dict):
            estimate.cache_write_1h |= value.get("ttl") not in (None, "5m")
        elif isinstance(value, dict):
            estimate.audio |= "input_audio" in value
            texts += (key for key in value if key not in _SHAPE and key != "cache_control")
            left += value.items()
        elif isinstance(value, list):
            left += (("", item) for item in value)
        elif isinstance(value, int | float):
            # This is a token's id, or a number in a schema.
            estimate.tokens += 1
        elif not isinstance(value, str):
            continue
        elif name == "role" and len(value) <= len("assistant"):
            estimate.tokens += _MESSAGE_TOKENS
        elif (name in _MEDIA or name in _UNREAD) and _OPAQUE.fullmatch(value, 0, _PIECE):
            estimate.tokens += _MEDIA_TOKENS if name in _MEDIA else 0
        else:
            texts.append(value)
    estimate.tokens = min(estimate.tokens + count_text("\n".join(texts), tokenizer), MAX_COUNT)
    return estimate


def estimate_output(reply: Any, tokenizer: Tokenizer) -> int:
    """Count a whole reply that states no usage, as a model would read it."""
    fields = reply.model_dump(exclude_none=True) if hasattr(reply, "model_dump") else reply
    if not isinstance(fields, dict):
        return 0
    parts = [fields.get(name) for name in ("choices", "output", "content")]
    return estimate_input({"messages": parts}, tokenizer).tokens
