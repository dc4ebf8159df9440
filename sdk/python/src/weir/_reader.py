"""Reading the usage of a call from its reply. docs/usage.md has the providers and the rules."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

from ._counts import (
    OUTPUT_KINDS,
    Counts,
    add,
    any_used,
    bounded_sum,
    no_counts,
    read_counts,
    resolve,
    restate,
)
from ._paths import ABSENT, at, count, first_names, items, may_have, path_of, paths_of, plain, text
from ._prompts import PROMPT_PATHS, prompts_after, with_prompts
from ._tools import TOOL_PATHS, ToolTally
from ._usage import PromptUsage, Usage

# From an event to the objects in it that may have a usage. Such an object, or the event itself,
# is called a holder.
_WRAPPERS = paths_of(
    "response message chunk interaction x_groq choices.0 generations.0.0.message kwargs"
)
# From a holder to usage objects, the most trusted last.
_USAGES = paths_of("meta_info amazon-bedrock-invocationMetrics usage_metadata usage")
# These show that a holder has its counts among its own fields.
_BARE_COUNTS = paths_of(
    "prompt_eval_count eval_count tokens_evaluated generation_token_count input_text_token_count"
)
# From a holder to the tier, the most trusted last.
_TIERS = paths_of("""
    service_tier service_tier.type usage.service_tier usage_metadata.service_tier
    usage_metadata.traffic_type response_metadata.service_tier response_metadata.usage.service_tier
    provider_metadata.openai.service_tier
""")
_SPEEDS = paths_of("usage.speed response_metadata.usage.speed")
_ID, _TYPE, _METADATA, _TIMINGS = paths_of("id type metadata timings")
_TOTAL_USAGE, _ITERATIONS, _CHUNK_MARK = paths_of("total_usage iterations tool_call_chunks")
_STEPS, _USAGE = paths_of("steps usage")
_TIER_FIELDS = first_names(_TIERS + _SPEEDS)
_COUNT_FIELDS = first_names(
    (*_USAGES, *_BARE_COUNTS, *TOOL_PATHS, *PROMPT_PATHS, _TIMINGS, _TOTAL_USAGE)
)
_ENCODED = paths_of("body chunk.bytes")
_HEADERS = path_of("ResponseMetadata.HTTPHeaders")
_COUNT_HEADER = re.compile(r"x-amzn-bedrock-([a-z-]+-token-count)")
_TIER_SPELLING = re.compile(r"[A-Za-z0-9_.-]{1,64}")


def read_usage(*parts: object) -> Usage | None:
    """Return the usage in a whole reply, or in a stream's events.

    Each part is an object of the vendor's package, a dict, or JSON text. It returns None if they
    count no token, since zeros are what a server writes when it does not count.
    """
    reader = UsageReader()
    for part in parts:
        reader.read(part)
    return reader.usage()


class UsageReader:
    """Gathers the usage of one call."""

    __slots__ = ("_counts", "_extra", "_fast", "_prompts", "_tier", "_tools")

    def __init__(self) -> None:
        self._counts = no_counts()
        # Anthropic's iterations that its other counts leave out, such as compactions.
        self._extra = no_counts()
        self._tier = ""
        self._fast = False
        self._tools = ToolTally()
        self._prompts: list[PromptUsage] = []

    def read(self, part: object) -> bool:
        """Take a reply or an event, and say whether it counted any token."""
        if isinstance(part, str | bytes):
            try:
                part = json.loads(part)
            except (ValueError, RecursionError):
                return False
        part = plain(part)
        if self._read_holder(part) or any(self._read_holder(at(part, p)) for p in _WRAPPERS):
            return True
        # Bedrock's events have no id. The metadata of a reply with one is the customer's to write.
        return at(part, _ID) is None and (
            self._read_holder(at(part, _METADATA)) or self._read_bedrock(part)
        )

    def usage(self) -> Usage | None:
        usage = self.usage_or(Usage(0, 0))
        return usage if usage.input_tokens or usage.output_tokens else None

    def usage_or(self, estimate: Usage) -> Usage:
        """Use the estimate for what no reply counted. An input of zero counts as missing."""
        stated = bounded_sum(resolve(self._counts), resolve(self._extra))
        usage = with_prompts(stated, self._prompts)
        if usage.input_tokens == 0:
            usage = replace(
                usage,
                input_tokens=estimate.input_tokens,
                cached_input_tokens=estimate.cached_input_tokens,
                output_tokens=usage.output_tokens or estimate.output_tokens,
            )
        tier = "fast" if self._fast else self._tier
        return replace(usage, service_tier=tier, uses=self._tools.uses())

    def _read_bedrock(self, part: object) -> bool:
        """Read what boto3 returns for InvokeModel. The body of a whole reply is left unread."""
        for path in _ENCODED:
            if isinstance(encoded := at(part, path), bytes):
                return self.read(encoded)
        headers = at(part, _HEADERS)
        return isinstance(headers, Mapping) and self._read_usage(
            None,
            {
                name[1].replace("-", "_"): int(value)
                for header, value in headers.items()
                if (name := _COUNT_HEADER.fullmatch(str(header)))
                and re.fullmatch(r"[0-9]{1,20}", str(value))
            },
        )

    def _read_holder(self, holder: object) -> bool:
        holder = plain(holder)
        if may_have(holder, _TIER_FIELDS):
            for path in _TIERS:
                if spelling := text(holder, path):
                    self._tier = tier_name(spelling) or self._tier
            self._fast = self._fast or any(text(holder, path) == "fast" for path in _SPEEDS)
        if not may_have(holder, _COUNT_FIELDS):
            return False
        self._tools.read(holder)
        self._prompts = prompts_after(self._prompts, holder)

        # Vercel's total covers every step, so it replaces all that came before.
        total = at(holder, _TOTAL_USAGE)
        if total is not None and any_used(counts := read_counts(total)):
            # Only the steps say which cache writes are for an hour.
            steps = no_counts()
            for step in items(holder, _STEPS):
                add(steps, read_counts(at(step, _USAGE)))
            counts["written_1h"] = max(c["written_1h"] for c in (counts, steps, self._counts))
            self._counts, self._extra = no_counts(), no_counts()
            add(self._counts, counts)
            return True
        usages = [at(holder, _TIMINGS), holder if count(holder, _BARE_COUNTS) > 0 else None]
        usages += [at(holder, path) for path in _USAGES]
        return sum(self._read_usage(holder, usage) for usage in usages if usage is not None) > 0

    def _read_usage(self, holder: object, usage: object) -> bool:
        counts, new = self._counts, read_counts(usage)
        # A gateway that states prompt_tokens has already summed the iterations.
        if new["prompt"] <= 0 and self._read_iterations(usage, new):
            return True
        if not any_used(new):
            return False
        if text(holder, _TYPE) == "finish-step":
            add(counts, new)
        elif isinstance(at(holder, _CHUNK_MARK), list) and new["input"] < counts["input"]:
            # A LangChain chunk holds an increment, unless it states the whole prompt again.
            for kind, value in new.items():
                if kind == "input" or kind in OUTPUT_KINDS:
                    counts[kind] += max(value, 0)
                else:
                    counts[kind] = max(counts[kind], value)
        else:
            restate(counts, new)
        return True

    def _read_iterations(self, usage: object, top: Counts) -> bool:
        """Take a usage that lists Anthropic's iterations. It is final, so its zeros stand."""
        messages, extra = no_counts(), no_counts()
        for iteration in items(usage, _ITERATIONS):
            is_message = text(iteration, _TYPE) in ("message", "fallback_message")
            add(messages if is_message else extra, read_counts(iteration))
        if not any_used(messages) and not any_used(extra):
            return False
        for kind, value in top.items():
            stated = self._counts[kind] if value == ABSENT else value
            self._counts[kind] = max(stated, messages[kind])
        self._extra = extra
        return True


def tier_name(spelling: str) -> str:
    """Return the name that prices use for a tier, or "" if the text does not settle which it is."""
    if not _TIER_SPELLING.fullmatch(spelling):
        return ""
    # Vertex AI writes ON_DEMAND_PRIORITY and ON_DEMAND_FLEX.
    name = spelling.lower().removeprefix("on_demand_")
    if name == "auto" or name.endswith("unspecified"):
        return ""
    # This is OpenAI's other name for its priority tier.
    return "priority" if name == "fast" else name
