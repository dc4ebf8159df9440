"""The counts that providers state, and working out which include which."""

from ._paths import ABSENT, MAX_COUNT, CountTable, paths_of
from ._usage import Usage

# Where in a usage object each count may stand. The other SDKs have the same table.
_PATHS = {
    # All input.
    "prompt": paths_of("""
        prompt_tokens prompt_token_count total_input_tokens prompt_eval_count tokens_evaluated
        input_text_token_count tokens
    """),
    # The input without `read` and `created`, unless `inside` is set.
    "input": paths_of("input_tokens input_token_count prompt_n"),
    # Cache counts in the form of OpenAI's responses.
    "inside": paths_of("""
        input_tokens_details.cached_tokens input_tokens_details.cache_write_tokens
    """),
    # Cache reads that are a part of the input.
    "cached": paths_of("""
        prompt_tokens_details.cached_tokens input_tokens_details.cached_tokens cached_tokens
        prompt_cache_hit_tokens num_cached_tokens cached_prompt_text_tokens
        cached_content_token_count total_cached_tokens cached_input_tokens
        input_token_details.cached_tokens input_token_details.cache_read
        input_token_details.priority_cache_read input_token_details.flex_cache_read
        input_token_details.cache_read_tokens
    """),
    # Cache writes that are a part of the input.
    "written": paths_of("""
        prompt_tokens_details.cache_write_tokens input_tokens_details.cache_write_tokens
        prompt_tokens_details.cache_creation_tokens
        prompt_tokens_details.cache_creation_input_tokens input_token_details.cache_creation
        input_token_details.cache_write_tokens
        input_token_details.priority_cache_creation input_token_details.flex_cache_creation
    """),
    # Cache reads in Anthropic's form.
    "read": paths_of("cache_read_input_tokens cache_read_input_token_count cache_n"),
    # Cache writes in Anthropic's form.
    "created": paths_of("""
        cache_creation_input_tokens cache_write_input_tokens cache_write_input_token_count
    """),
    "written_5m": paths_of("""
        cache_creation.ephemeral_5m_input_tokens input_token_details.ephemeral_5m_input_tokens
    """),
    "written_1h": paths_of("""
        cache_creation.ephemeral_1h_input_tokens input_token_details.ephemeral_1h_input_tokens
        prompt_tokens_details.cache_creation_token_details.ephemeral_1h_input_tokens
        cache_details.ttl=1h.input_tokens raw.cache_creation.ephemeral_1h_input_tokens
    """),
    # Input from tools, which no other count but the total includes.
    "tool_prompt": paths_of("tool_use_prompt_token_count total_tool_use_tokens connector_tokens"),
    "audio_in": paths_of("""
        prompt_tokens_details.audio_tokens input_tokens_details.audio_tokens
        input_token_details.audio_tokens input_token_details.audio
        prompt_tokens_details.modality=AUDIO.token_count
        input_tokens_by_modality.modality=audio.tokens
    """),
    # A part of `audio_in`.
    "cached_audio": paths_of("""
        input_token_details.cached_tokens_details.audio_tokens
        cache_tokens_details.modality=AUDIO.token_count
        cached_tokens_by_modality.modality=audio.tokens
    """),
    "output": paths_of("""
        completion_tokens output_tokens candidates_token_count response_token_count
        total_output_tokens eval_count tokens_predicted predicted_n output_token_count
        generation_token_count results.0.token_count
    """),
    "reasoning": paths_of("""
        completion_tokens_details.reasoning_tokens output_tokens_details.reasoning_tokens
        output_tokens_details.thinking_tokens reasoning_tokens output_token_details.reasoning
        output_token_details.priority_reasoning output_token_details.flex_reasoning
        output_token_details.reasoning_tokens
    """),
    # Reasoning in Gemini's form.
    "thoughts": paths_of("thoughts_token_count total_thought_tokens"),
    "audio_out": paths_of("""
        completion_tokens_details.audio_tokens output_tokens_details.audio_tokens
        output_token_details.audio_tokens output_token_details.audio
        candidates_tokens_details.modality=AUDIO.token_count
        response_tokens_details.modality=AUDIO.token_count
        output_tokens_by_modality.modality=audio.tokens
    """),
    "total": paths_of("total_tokens total_token_count"),
}
_TABLE = CountTable.of(_PATHS)
OUTPUT_KINDS = frozenset({"output", "reasoning", "thoughts", "audio_out", "total"})

Counts = dict[str, int]


def no_counts() -> Counts:
    return dict.fromkeys(_PATHS, 0)


def read_counts(usage: object) -> Counts:
    counts = dict.fromkeys(_PATHS, ABSENT)
    _TABLE.raise_counts(counts, usage)
    return counts


def any_used(counts: Counts) -> bool:
    return max(counts.values()) > 0


def add(counts: Counts, step: Counts) -> None:
    for kind, value in step.items():
        counts[kind] += max(value, 0)


def restate(counts: Counts, new: Counts) -> None:
    """Take in an event's running totals. A count that it omits or zeroes stays as it was."""
    cache = counts["read"] + counts["created"]
    new_cache = max(new["read"], 0) + max(new["created"], 0)
    before = counts["prompt"], counts["input"]
    # Qwen may leave the input out, and then gives OpenAI's cache count too.
    no_input = new["input"] == 0 or (new["input"] == ABSENT and new["cached"] > 0)
    if no_input and new_cache > cache:
        # The first event gave the whole prompt, and this one says how much of it was cached.
        counts["input"] = max(counts["input"] - (new_cache - cache), 0)
    elif new_cache in (cache, 0) and new["inside"] <= 0 and new["input"] == counts["input"] + cache:
        # The same prompt, now with its cache counts added in.
        new = {**new, "input": ABSENT}
    for kind, value in new.items():
        if value > 0 and (kind not in OUTPUT_KINDS or value > counts[kind]):
            counts[kind] = value
    if (counts["prompt"], counts["input"]) != before:
        counts["total"] = max(new["total"], 0)


def resolve(c: Counts) -> Usage:
    """Work out which counts include which. The result may be past what Settle takes."""
    cached = max(c["cached"], c["read"])
    written = max(c["written"], c["created"], c["written_5m"] + c["written_1h"])
    audio_in = max(c["audio_in"] - c["cached_audio"], 0)
    reasoning = max(c["reasoning"], c["thoughts"])
    output, total, apart = c["output"], c["total"], c["read"] + c["created"]
    whole = (
        c["prompt"]
        or c["input"] + (0 if c["inside"] else apart)
        or max(total - output - c["thoughts"] - c["tool_prompt"], 0)
    )
    if apart > 0 and total == whole + apart + output:
        whole += apart
    elif cached > whole:
        whole += cached + written
    elif written > whole:
        whole += written
    whole = max(whole, audio_in) + c["tool_prompt"]

    if total != whole + output:
        output += c["thoughts"]
    if (hidden := total - whole - output) > 0:
        if reasoning == 0 and output > 0:
            reasoning = hidden
        output += hidden
    if total == 0 and reasoning > output:
        output += reasoning
    output = max(output, reasoning, c["audio_out"])
    return Usage(
        whole, output, cached, written, c["written_1h"], audio_in, c["audio_out"], reasoning
    )


def bounded_sum(a: Usage, b: Usage) -> Usage:
    """Add two usages. Lower each count to what Settle accepts, and each part to its whole."""
    whole = min(a.input_tokens + b.input_tokens, MAX_COUNT)
    output = min(a.output_tokens + b.output_tokens, MAX_COUNT)
    cached = min(a.cached_input_tokens + b.cached_input_tokens, whole)
    written = min(a.cache_write_tokens + b.cache_write_tokens, whole - cached)
    audio_out = min(a.audio_output_tokens + b.audio_output_tokens, output)
    return Usage(
        input_tokens=whole,
        output_tokens=output,
        cached_input_tokens=cached,
        cache_write_tokens=written,
        cache_write_1h_tokens=min(a.cache_write_1h_tokens + b.cache_write_1h_tokens, written),
        audio_input_tokens=min(a.audio_input_tokens + b.audio_input_tokens, whole),
        audio_output_tokens=audio_out,
        reasoning_tokens=min(a.reasoning_tokens + b.reasoning_tokens, output - audio_out),
    )
