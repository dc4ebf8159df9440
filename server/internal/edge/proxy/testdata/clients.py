"""Drives the official openai and anthropic packages, which find the proxy in their own variables."""

import os

import anthropic
import openai

HELLO = [{"role": "user", "content": "Hello"}]


def raises(kind, call, *args):
    try:
        call(*args)
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__} was raised")


def check_errors(package, make_client, ask):
    client = make_client(max_retries=0)
    ask(client, "acme/scarce")
    error = raises(package.RateLimitError, ask, client, "acme/scarce")
    assert error.response.headers["x-weir-limit-counter"] == "rpd"
    assert "rpd_limit" in str(error.body)
    raises(package.PermissionDeniedError, ask, client, "other")
    raises(package.AuthenticationError, ask, make_client(api_key="unknown"), "acme/chat")

    # One retry is enough only if it comes after the advertised wait: the default back-off is shorter.
    statuses = []
    hooks = {"response": [lambda response: statuses.append(response.status_code)]}
    client = make_client(max_retries=1, http_client=package.DefaultHttpxClient(event_hooks=hooks))
    while 429 not in statuses and len(statuses) < 20:
        ask(client, "acme/paced")
    assert statuses[-2:] == [429, 200], statuses


def ask_openai(client, model, **more):
    return client.chat.completions.create(model=model, messages=HELLO, **more)


def ask_anthropic(client, model):
    return client.messages.create(model=model, messages=HELLO, max_tokens=50)


client = openai.OpenAI()
assert ask_openai(client, "acme/chat").choices[0].message.content == "Hi"
chunks = list(ask_openai(client, "acme/chat", stream=True))
assert [(chunk.choices[0].delta.content, chunk.usage) for chunk in chunks] == [("Hi", None)]
chunks = list(ask_openai(client, "acme/chat", stream=True, stream_options={"include_usage": True}))
assert chunks[-1].usage.completion_tokens == 3
assert client.completions.create(model="acme/chat", prompt="Hello").choices[0].text == "Hi"
assert client.embeddings.create(model="acme/chat", input="Hello").data[0].embedding == [0.5]
assert client.responses.create(model="acme/chat", input="Hello").output_text == "Hi"
events = list(client.responses.create(model="acme/chat", input="Hello", stream=True))
assert events[-1].response.output_text == "Hi"
assert "acme/chat" in [model.id for model in client.models.list()]
assert client.models.retrieve("acme/chat").id == "acme/chat"
check_errors(openai, openai.OpenAI, ask_openai)

azure = openai.AzureOpenAI(
    azure_endpoint=os.environ["ANTHROPIC_BASE_URL"], api_key=os.environ["OPENAI_API_KEY"], api_version="2024-10-21"
)
assert ask_openai(azure, "acme/chat").choices[0].message.content == "Hi"
assert azure.responses.create(model="acme/chat", input="Hello").output_text == "Hi"
assert "acme/chat" in [model.id for model in azure.models.list()]

# The refusal of a large body arrives while the client is still sending it.
stranger = openai.OpenAI(api_key="unknown", max_retries=0)
raises(openai.AuthenticationError, lambda: stranger.responses.create(model="acme/chat", input="x" * 20_000_000))

client = anthropic.Anthropic()
assert ask_anthropic(client, "acme/chat").content[0].text == "Hi"
assert ask_anthropic(client.beta, "acme/chat").content[0].text == "Hi"
with client.messages.stream(model="acme/chat", messages=HELLO, max_tokens=50) as stream:
    assert stream.get_final_text() == "Hi"
assert "acme/chat" in [model.display_name for model in client.models.list()]
check_errors(anthropic, anthropic.Anthropic, lambda c, model: ask_anthropic(c, model.replace("scarce", "rare")))
