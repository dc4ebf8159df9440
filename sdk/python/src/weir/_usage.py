"""What a model call used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class PromptUsage:
    """The part of a `Usage` that one prompt and its answer used. Its counts mean the same."""

    input_tokens: int
    output_tokens: int
    cached_input_tokens: int = 0
    cache_write_tokens: int = 0
    cache_write_1h_tokens: int = 0
    audio_input_tokens: int = 0
    audio_output_tokens: int = 0
    reasoning_tokens: int = 0


@dataclass(frozen=True, slots=True)
class Usage:
    """What a model call used. Each count after the first two is a part of one before it."""

    input_tokens: int
    """All input, with the cache counts and the audio."""
    output_tokens: int
    """All output, with the reasoning and the audio."""
    cached_input_tokens: int = 0
    cache_write_tokens: int = 0
    cache_write_1h_tokens: int = 0
    """The part of `cache_write_tokens` that is kept for an hour."""
    audio_input_tokens: int = 0
    audio_output_tokens: int = 0
    reasoning_tokens: int = 0
    service_tier: str = ""
    """The tier that served the call. The default is the one given to `admit`."""
    uses: Mapping[str, int] = field(default_factory=dict, hash=False)
    """How often each fee was incurred, such as `{"web_search": 3}`."""
    prompts: Sequence[PromptUsage] = field(default=(), hash=False)
    """Up to 128 prompts that the counts add up, as after a tool loop. Each is priced by its own
    length. Input that they lack is one more prompt."""
