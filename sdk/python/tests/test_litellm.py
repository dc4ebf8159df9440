"""The parts of the LiteLLM callback that need no LiteLLM. `make integration` runs the whole."""

import contextlib
import json
import random
import re
import subprocess
import sys

import pytest
from harness import PACKAGE

from weir.litellm._charge import Charge, Ending
from weir.litellm._estimate import count_text
from weir.litellm._progress import Progress
from weir.litellm._refusals import Refusal, check_unmetered_call
from weir.litellm._request import CHAT, MESSAGES, RESPONSES, ROUTES, Caller, read_request
from weir.litellm._settings import Settings

DOCS = PACKAGE.parent.parent / "docs"


def words(text):
    return len(text.split())


def read(route=CHAT, /, **fields):
    return read_request(route, {"model": "m"} | fields, Caller("g", "", ""), Settings(), words)


def test_only_the_callback_needs_litellm():
    program = "import sys, weir.litellm; assert 'litellm' not in sys.modules; weir.litellm.callback"
    env = {"PYTHONPATH": str(PACKAGE / "src")}
    ran = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert "No module named 'litellm'" in ran.stderr


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("FAIL_OPEN", "maybe"),
        ("FAILOPEN", "true"),
        ("TIMEOUT_SECONDS", "nan"),
        ("TIMEOUT_SECONDS", "soon"),
        ("LEASE_SECONDS", "0"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^WEIR_LITELLM_{name} "):
        Settings.read({f"WEIR_LITELLM_{name}": value})


def test_the_proxys_refused_fields_are_refused_or_left_to_litellm():
    table = (DOCS / "metering.md").read_text().split("| Because it can |")[1].split("\n\n")[0]
    passed = set()
    for name in re.findall(r"`(\w+)`", table):
        with contextlib.suppress(Refusal):
            read(**{name: "x"})
            passed.add(name)
    left = {name for name in passed if not re.search("header|timeout|retr", name)}
    assert left == {
        *("api_base", "base_url", "api_key", "prompt_id", "extra_query", "max_agentic_loops"),
        *("reasoning", "prompt_cache_options"),
        # These are values, or parts of other fields.
        *("model", "google", "mode", "standard", "global", "ttl", "30m"),
    }


def test_settings_that_litellm_takes_from_a_key_are_not_refused():
    read(router_settings_override={"num_retries": 1}, _router_weights=None, fallbacks=[])
    with pytest.raises(Refusal):
        read(router_settings_override={"num_retries": 1})


def test_only_calls_that_run_no_model_pass_unmetered():
    for call_type in ("aget_responses", "afile_content", "alist_batches", "call_mcp_tool"):
        check_unmetered_call(call_type, ())
    for call_type in ("agenerate_content", "acreate_batch", "_arealtime", "acompletion", "rerank"):
        with pytest.raises(Refusal, match=call_type):
            check_unmetered_call(call_type, ())
        check_unmetered_call(call_type, {"*"})


@pytest.mark.parametrize(
    ("route", "fields", "reserved", "fitted", "written"),
    [
        (CHAT, {}, None, None, {}),
        (CHAT, {"n": 2}, None, 50, {"max_tokens": 50}),
        (CHAT, {"max_completion_tokens": 7, "n": 3}, 21, 7, {}),
        (CHAT, {"max_completion_tokens": 7, "max_tokens": 0}, 7, 7, {"max_tokens": 7}),
        (RESPONSES, {"max_tokens": 9}, 9, 9, {"max_output_tokens": 9}),
        (MESSAGES, {"max_tokens": 0}, None, 50, {"max_tokens": 1}),
        (ROUTES["atext_completion"], {"prompt": ["a", "b"], "max_tokens": 5}, 10, 5, {}),
        (ROUTES["aembedding"], {"max_tokens": 5}, 0, None, {}),
    ],
)
def test_the_cap_is_reserved_and_written(route, fields, reserved, fitted, written):
    request, data = read(route, **fields), dict(fields)
    request.write_cap(data, fitted)
    assert request.params.get("max_output_tokens") == reserved
    assert request.params.get("fit_output", False) == (reserved is None)
    assert data == fields | written


def test_the_estimate_counts_text_and_media_and_notes_what_is_dear():
    content = [
        {"type": "text", "text": "one two", "cache_control": {"type": "ephemeral", "ttl": "1h"}},
        {"type": "input_audio", "input_audio": {"data": "QUJD" * 9999}},
        {"type": "image_url", "image_url": {"url": "prose in its place"}},
    ]
    tools = [{"type": "web_search_20250305", "max_uses": 3}]
    params = read(messages=[{"role": "user", "content": content}], tools=tools, speed="fast").params
    # The names "data", "url" and "max_uses", and the 3, count too.
    assert params["input_tokens"] == 4 + 2 + 765 + 4 + 4
    assert params["service_tier"] == "fast"
    assert params["extras"] == {
        "cache_write": True,
        "cache_write_1h": True,
        "audio_input": True,
        "audio_output": False,
        "uses": {"web_search": 3},
    }


def test_a_long_text_is_sampled():
    seen = []
    tokens = count_text("abc " * 1_000_000, lambda text: seen.append(text) or text.count(" "))
    assert (tokens, sum(map(len, seen))) == (1_000_000, 16_384)


def test_a_client_that_waits_and_leaves_pays_for_hidden_reasoning():
    progress = Progress(words, 0)
    charge = Charge(read(prompt="a b c"), progress)
    charge.attempt("acompletion")
    progress.opened = True
    assert charge.usage(Ending.FAILED, 8, 9000).input_tokens == 0
    progress.note({"choices": [{"delta": {"content": " word" * 100}}]}, 8)
    usage = charge.usage(Ending.LEFT, 8.5, 9000)
    assert (usage.input_tokens, usage.output_tokens, usage.reasoning_tokens) == (3, 2100, 2000)
    assert charge.usage(Ending.LEFT, 8.5, 500).output_tokens == 500


def test_only_the_time_of_tries_counts_as_hidden_reasoning():
    progress = Progress(words, 0)
    progress.try_began(5)
    progress.try_timed_out(7)
    progress.try_began(20)
    assert progress.hidden(20.5, reasons=False, choices=1) == 500


@pytest.mark.parametrize(
    ("asked", "deployment", "sent"),
    [
        ({}, {}, {"max_tokens": 700}),
        ({}, {"max_tokens": 50}, {"max_tokens": 50}),
        ({}, {"max_completion_tokens": 900}, {"max_tokens": 700, "max_completion_tokens": 700}),
        ({"max_tokens": 60}, {"max_tokens": 50}, {"max_tokens": 60}),
    ],
)
def test_a_fitted_cap_never_lifts_a_deployments_own(asked, deployment, sent):
    request, data = read(**asked), dict(asked)
    request.write_cap(data, 700)
    arguments = deployment | data
    request.hold_cap(arguments, 700, deployment)
    assert arguments == sent


def test_each_answered_call_counts_once():
    charge = Charge(read(MESSAGES), Progress(words, 0))
    for _ in range(2):
        charge.attempt("anthropic_messages")
        charge.attempt("acompletion")
        charge.answered({"usage": {"prompt_tokens": 10, "completion_tokens": 5}})
        charge.answered({"usage": {"input_tokens": 10, "output_tokens": 5}})
    usage = charge.usage(Ending.FAILED, 0, 100)
    assert (usage.input_tokens, usage.output_tokens) == (20, 10)


def test_a_reply_without_a_usage_is_counted():
    charge = Charge(read(MESSAGES, system="a b c"), Progress(words, 0))
    charge.attempt("anthropic_messages")
    charge.answered({"content": [{"type": "text", "text": "d e"}], "usage": {"input_tokens": 0}})
    usage = charge.usage(Ending.COMPLETE, 0, 32_768)
    assert (usage.input_tokens, usage.output_tokens) == (3, 2)


def test_a_raw_stream_reads_the_same_however_it_is_split():
    events = [
        {"type": "message_start", "message": {"usage": {"input_tokens": 9, "output_tokens": 1}}},
        *[{"type": "content_block_delta", "delta": {"text": " é\nb"}}] * 5,
        {"type": "message_delta", "usage": {"output_tokens": 12}},
    ]
    raw = "".join(f"event: e\r\ndata: {json.dumps(e, ensure_ascii=False)}\r\n\r\n" for e in events)
    for seed in range(50):
        rng, left, progress = random.Random(seed), raw.encode(), Progress(words, 0)
        while left:
            size = rng.randint(1, 90)
            progress.note(left[:size], 0)
            left = left[size:]
        assert (progress.output, progress.final) == (10, True)
        assert progress.reader.usage().output_tokens == 12


NAMES = """
    messages prompt input tools type role content text url data cache_control ttl max_tokens n
    stream max_uses service_tier reasoning effort metadata requester_ip_address extra_body choices
    delta usage tool_calls item content_block content_block_delta response.output_text.delta
    web_search
"""


def junk(rng, depth=0):
    leaves = [None, True, 0, -1, 2.5, 1e400, 10**30, "", "\ud800", rng.choice(NAMES.split())]
    if depth > 3 or (depth and rng.random() < 0.4):
        return rng.choice(leaves)
    if depth and rng.random() < 0.4:
        return [junk(rng, depth + 1) for _ in range(rng.randint(0, 3))]
    return {name: junk(rng, depth + 1) for name in rng.sample(NAMES.split(), rng.randint(0, 4))}


def test_fuzzed_requests_are_read_or_refused_and_fuzzed_events_are_read():
    rng, accepted, progress = random.Random(1), 0, Progress(words, 0)
    for _ in range(1000):
        value = junk(rng)
        progress.note(value, 0)
        progress.note({"choices": [value, {"delta": value}]}, 0)
        progress.note(f"data: {json.dumps(value)[: rng.choice([20, None])]}\n", 0)
        with contextlib.suppress(Refusal):
            assert read(rng.choice(list(ROUTES.values())), **value).params["input_tokens"] >= 0
            accepted += 1
    assert 300 < accepted < 1000
    assert progress.output > 0
