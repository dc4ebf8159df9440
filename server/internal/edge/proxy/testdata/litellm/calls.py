"""Makes calls to LiteLLM with the official openai and anthropic packages.

Each input line is a call in JSON, and each output line says how it ended.
"""

import json
import os
import sys
from collections.abc import Iterator
from typing import Any
from urllib.request import urlopen

import anthropic
import openai

URL = os.environ["WEIR_URL"]
HELLO = [{"role": "user", "content": "Hello"}]
OPENAI = openai.OpenAI(base_url=URL + "/v1", api_key="none", max_retries=0)
ANTHROPIC = anthropic.Anthropic(base_url=URL, api_key="none", max_retries=0)


def send(call: dict[str, Any]) -> Any:
    options = {"api_key": call["key"], "max_retries": call.get("retries", 0)}
    client = OPENAI.with_options(**options)
    resource, fields = {
        "chat": (client.chat.completions, {"messages": HELLO}),
        "completions": (client.completions, {"prompt": "Hello"}),
        "embeddings": (client.embeddings, {"input": "Hello"}),
        "responses": (client.responses, {"input": "Hello"}),
        "messages": (
            ANTHROPIC.with_options(**options).messages,
            {"messages": HELLO, "max_tokens": 1000},
        ),
    }[call["route"]]
    if call["stream"]:
        fields["stream"] = True
    return resource.with_raw_response.create(
        model=call["model"],
        extra_body=call.get("body"),
        extra_headers=call.get("headers"),
        **fields,
    )


def texts(part: dict[str, Any]) -> Iterator[str]:
    for choice in part.get("choices") or ():
        yield (choice.get("delta") or choice.get("message") or {}).get("content") or ""
        yield choice.get("text") or ""
    if part.get("type") == "response.output_text.delta":
        yield part["delta"]
    if part.get("type") == "content_block_delta":
        yield part["delta"]["text"]
    for holder in [part, *(part.get("output") or ())]:
        yield from (block.get("text") or "" for block in holder.get("content") or ())


def make(call: dict[str, Any], end: dict[str, Any]) -> None:
    raw = send(call)
    end |= {"status": raw.status_code, "headers": dict(raw.headers)}
    reply = raw.parse()
    for item in reply if call["stream"] else [reply]:
        part = item.model_dump(warnings=False)
        end["words"] += sum(len(text.split()) for text in texts(part))
        end["usages"] += bool(part.get("usage"))
        if part.get("type") == "response.failed":
            end |= {"error": "response.failed", "body": part["response"]["error"]}
        if end["words"] == 100 and "then" in call:
            urlopen(call.pop("then")).close()
        finished = any(choice.get("finish_reason") for choice in part.get("choices") or ())
        if call.get("leave") in (end["words"], "at the finish" if finished else ""):
            reply.close()
            return


for line in sys.stdin:
    end: dict[str, Any] = {"words": 0, "usages": 0}
    try:
        make(json.loads(line), end)
    except (openai.APIError, anthropic.APIError) as error:
        body: Any = error.body
        end |= {"error": type(error).__name__, "body": body and body.get("error", body)}
        if response := getattr(error, "response", None):
            end |= {"status": response.status_code, "headers": dict(response.headers)}
    print(json.dumps(end), flush=True)
