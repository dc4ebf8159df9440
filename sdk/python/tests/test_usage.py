import io
import json
import re
from types import SimpleNamespace

import pytest
from anthropic import types as anthropic
from harness import PACKAGE, SHARED, usage_of
from openai import types as openai
from openai.lib.streaming.chat import ChunkEvent
from openai.types import chat, responses

import weir
from weir import Usage

SAMPLES = json.loads((PACKAGE.parent / "usage.json").read_text())["samples"]


def as_objects(part):
    """Give a reply the form that a Python package does: attributes in snake_case."""

    def make(fields):
        named = {re.sub("(?<=[a-z])(?=[A-Z])", "_", k).lower(): v for k, v in fields.items()}
        return SimpleNamespace(**fields | named)

    return json.loads(json.dumps(part), object_hook=make)


@pytest.mark.parametrize("form", [dict, json.dumps, as_objects], ids=["dict", "text", "objects"])
@pytest.mark.parametrize("vector", SAMPLES, ids=lambda v: v["name"])
def test_a_sample_is_read_right(vector, form):
    parts = vector["events"] if "events" in vector else [vector["reply"]]
    assert weir.read_usage(*map(form, parts)) == (vector["expect"] and usage_of(vector["expect"]))


@pytest.mark.parametrize("vector", SHARED["webhooks"], ids=lambda v: v["name"])
def test_shared_webhook_vector(vector):
    valid = weir.verify_webhook(
        secret=vector["secret"], body=vector["body"].encode(), signature=vector["signature"]
    )
    assert valid is vector["valid"]


def test_openai_reply_types():
    details = {"cached_tokens": 100, "cache_write_tokens": 7}
    usage = openai.CompletionUsage(
        prompt_tokens=120, completion_tokens=30, total_tokens=150, prompt_tokens_details=details
    )
    common = {"id": "1", "created": 1, "model": "m", "choices": [], "usage": usage}
    chunk = chat.ChatCompletionChunk(object="chat.completion.chunk", **common)
    response = responses.Response.construct(
        usage={"input_tokens": 120, "output_tokens": 30, "input_tokens_details": details}
    )
    assert isinstance(response.usage, responses.ResponseUsage)
    for reply in [
        chat.ChatCompletion(object="chat.completion", **common),
        openai.Completion(object="text_completion", **common),
        chunk,
        ChunkEvent.construct(type="chunk", chunk=chunk),
        response,
        responses.ResponseCompletedEvent(
            type="response.completed", response=response, sequence_number=1
        ),
    ]:
        assert weir.read_usage(reply) == Usage(120, 30, 100, 7), type(reply)

    embeddings = openai.CreateEmbeddingResponse(
        object="list", model="m", data=[], usage={"prompt_tokens": 8, "total_tokens": 8}
    )
    assert weir.read_usage(embeddings) == Usage(8, 0)


def test_anthropic_reply_types():
    usage = anthropic.Usage(
        input_tokens=10,
        output_tokens=1,
        cache_read_input_tokens=200,
        cache_creation_input_tokens=40,
    )
    message = anthropic.Message(
        id="1", type="message", role="assistant", model="m", content=[], usage=usage
    )
    assert weir.read_usage(message) == Usage(250, 1, 200, 40)
    stream = [
        anthropic.RawMessageStartEvent(type="message_start", message=message),
        anthropic.RawMessageDeltaEvent(type="message_delta", delta={}, usage={"output_tokens": 25}),
        anthropic.RawMessageStopEvent(type="message_stop"),
    ]
    assert weir.read_usage(*stream) == Usage(250, 25, 200, 40)


def test_invoke_model_is_read_as_boto3_returns_it():
    counts = {"input": "10", "output": "5", "cache-read-input": "200", "cache-write-input": "40"}
    headers = {f"x-amzn-bedrock-{name}-token-count": value for name, value in counts.items()}
    body = io.BytesIO(b"{}")
    reply = {"ResponseMetadata": {"HTTPHeaders": headers}, "body": body, "serviceTier": "flex"}
    assert weir.read_usage(reply) == Usage(250, 5, 200, 40, service_tier="flex")
    assert body.tell() == 0
    event = b'{"amazon-bedrock-invocationMetrics": {"inputTokenCount": 9, "outputTokenCount": 4}}'
    assert weir.read_usage({"chunk": {"bytes": event}}) == Usage(9, 4)


def test_a_property_that_raises_hides_nothing_else():
    class Reply:
        usage = SimpleNamespace(prompt_tokens=9, completion_tokens=4)

        @property
        def output(self):
            raise RuntimeError

    assert weir.read_usage(Reply()) == Usage(9, 4)


def test_a_usage_with_uses_can_be_a_key():
    assert {Usage(1, 2, uses={"web_search": 3}): "found"}[Usage(1, 2, uses={"web_search": 3})]


def test_cache_counts_are_not_added_to_an_openai_total():
    usage = {"prompt_tokens": 250, "completion_tokens": 5, "cache_read_input_tokens": 200}
    assert weir.read_usage({"usage": usage}) == Usage(250, 5, 200)


@pytest.mark.parametrize(
    "part",
    [
        None,
        "[DONE]",
        b"\xff",
        pytest.param("[" * 100_000, id="deep"),
        {"usage": 3},
        {"message": "text"},
        {"usage": {"prompt_tokens": "3", "completion_tokens": -1, "input_tokens": True}},
        {"usage": {"prompt_tokens_details": {"cached_tokens": 0}}},
    ],
)
def test_what_holds_no_counts_reads_as_none(part):
    assert weir.read_usage(part) is None
