"""Drives the official openai and anthropic packages through the proxy and LiteLLM.

Each input line is a case, a key and a model. Each output line says how that call ended.
"""

import os
import sys
from collections.abc import Callable
from typing import Any

import anthropic
import openai

URL = os.environ["WEIR_URL"]
HELLO: Any = [{"role": "user", "content": "Hello"}]


def chat(key: str, model: str, **more: Any) -> Any:
    client = openai.OpenAI(base_url=URL + "/v1", api_key=key, max_retries=0)
    return client.chat.completions.create(model=model, messages=HELLO, **more)


def chat_stream(key: str, model: str) -> str:
    return "".join(
        choice.delta.content or ""
        for chunk in chat(key, model, stream=True)
        for choice in chunk.choices
    )


def chat_until_finish(key: str, model: str) -> str:
    text = ""
    with chat(key, model, stream=True) as stream:
        for chunk in stream:
            text += chunk.choices[0].delta.content or ""
            if chunk.choices[0].finish_reason:
                break
    return text


def respond(key: str, model: str, **more: Any) -> Any:
    client = openai.OpenAI(base_url=URL + "/v1", api_key=key, max_retries=0)
    return client.responses.create(model=model, input="Hello", **more)


def respond_stream(key: str, model: str) -> str:
    events = respond(key, model, stream=True)
    return "".join(event.delta for event in events if event.type == "response.output_text.delta")


def message(key: str, model: str, **more: Any) -> Any:
    client = anthropic.Anthropic(base_url=URL, api_key=key, max_retries=0)
    return client.messages.create(model=model, messages=HELLO, max_tokens=1000, **more)


def message_stream(key: str, model: str) -> str:
    events = message(key, model, stream=True)
    return "".join(event.delta.text for event in events if event.type == "content_block_delta")


CASES: dict[str, Callable[[str, str], str]] = {
    "chat": lambda key, model: chat(key, model).choices[0].message.content,
    "chat-choices": lambda key, model: "".join(
        c.message.content for c in chat(key, model, n=4).choices
    ),
    "chat-stream": chat_stream,
    "chat-until-finish": chat_until_finish,
    "responses": lambda key, model: respond(key, model).output_text,
    "responses-stream": respond_stream,
    "messages": lambda key, model: message(key, model).content[0].text,
    "messages-stream": message_stream,
    "lifted-cap": lambda key, model: (
        chat(key, model, max_tokens=10, extra_body={"extra_body": {"max_tokens": 900}})
        .choices[0]
        .message.content
    ),
    "dropped-cap": lambda key, model: (
        chat(key, model, max_tokens=10, extra_body={"additional_drop_params": ["max_tokens"]})
        .choices[0]
        .message.content
    ),
}

for line in sys.stdin:
    case, key, model = line.split()
    try:
        print(len(CASES[case](key, model).split()), "words", flush=True)
    except (openai.APIError, anthropic.APIError) as error:
        print(type(error).__name__, error.body, flush=True)
