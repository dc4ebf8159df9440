"""What the tests run against: a workspace on the real server, a proxy with faults, an upstream."""

import asyncio
import http.client
import json
import os
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import weir

PACKAGE = Path(__file__).resolve().parents[1]
SHARED = json.loads((PACKAGE.parent / "scenarios.json").read_text())
ADMIN_TOKEN = "the-admin-token-of-the-tests"
MODEL = "acme/chat"
# Nothing should take this many seconds, even on a loaded machine.
PATIENCE = 60
ROOMY = {
    "limits": [
        {"type": "TOKEN", "unit": "MINUTE", "threshold": 1_000_000},
        {"type": "REQUEST", "unit": "MINUTE", "threshold": 1_000_000},
        {"type": "CONCURRENT_REQUEST", "threshold": 1_000_000},
    ]
}


def exchange(url, method, path, body, headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
    try:
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


async def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.01)


class Tenant:
    """A new workspace with one group and one key, set up and inspected over REST."""

    def __init__(self, url, policy=ROOMY, models=None, price=None):
        self.url, self.token = url, ADMIN_TOKEN
        self.token = self.rest("POST", "/v1/workspaces", {"name": uuid.uuid4().hex})["token"]
        if price:
            self.rest("PUT", f"/v1/gateway/models/{MODEL}", {"price": price})
        self.group = self.add_group("tenant-7", policy, models)
        self.key = self.rest("POST", f"/v1/gateway/groups/{self.group}/api_keys", {})["api_key"]
        self.params = {"api_key": self.key, "model": MODEL}

    def environment(self, **more: str) -> dict[str, str]:
        """The variables for a program that uses this checkout's SDK as the tenant."""
        own = {"WEIR_URL": self.url, "WEIR_TOKEN": self.token, "WEIR_API_KEY": self.key}
        return os.environ | own | {"PYTHONPATH": str(PACKAGE / "src")} | more

    def add_group(self, name, policy=ROOMY, models=None):
        group = {
            "metadata": {"external_entity_id": name},
            "models": models or [{"slug": MODEL}],
            "hierarchy": {"limit_enforcement": "INDEPENDENT"},
            "policy": policy,
        }
        return self.rest("POST", "/v1/gateway/groups", group)["id"]

    def rest(self, method, path, body=None):
        data = None if body is None else json.dumps(body)
        headers = {"Authorization": f"Bearer {self.token}"}
        status, _, reply = exchange(self.url, method, path, data, headers)
        assert status == 200, reply
        return json.loads(reply)

    def used(self):
        page = self.rest("GET", f"/v1/rate-limits/counters?group_id={self.group}")
        return {item["counter"]: item.get("used") for item in page["items"]}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        reply = self.server.answer(self.path, body, dict(self.headers))
        if reply is None:
            self.close_connection = True
            return
        status, content_type, content = reply
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *args):
        pass


class LoopbackServer(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    @contextmanager
    def running(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        with self:
            yield self
            self.shutdown()


class Proxy(LoopbackServer):
    """Forwards RPCs in the modes of scenarios.json. It holds replies while `flowing` is clear."""

    def __init__(self, target):
        super().__init__()
        self.target = target
        self.mode = "up"
        self.cut = 0
        self.calls = []
        self.flowing = threading.Event()
        self.flowing.set()

    def answer(self, path, body, headers):
        mode = self.mode
        if mode == "down":
            self.cut += 1
            return None
        if mode == "drop_reply":
            self.mode = "up"
        status, reply_headers, reply = exchange(self.target, "POST", path, body, headers)
        self.calls.append((path.rsplit("/", 1)[1], body))
        self.flowing.wait(PATIENCE)
        return None if mode == "drop_reply" else (status, reply_headers["Content-Type"], reply)

    def batch_sizes(self, request_type):
        name = request_type.__name__.removesuffix("Request")
        bodies = [body for method, body in self.calls if method == name]
        return [len(request_type.from_binary(body).requests) for body in bodies]


class Upstream(LoopbackServer):
    """Answers OpenAI chat calls with "Hi", using 12 input and 3 output tokens."""

    def answer(self, path, body, headers):
        request = json.loads(body)
        base = {"id": "1", "created": 1, "model": request["model"]}
        usage = {"prompt_tokens": 12, "completion_tokens": 3, "total_tokens": 15}
        if request["messages"][0]["content"].startswith("fail"):
            return 400, "application/json", b'{"error": {"message": "No."}}'
        if not request.get("stream"):
            choice = {"index": 0, "message": {"role": "assistant", "content": "Hi"}}
            reply = base | {"choices": [choice], "usage": usage}
            return 200, "application/json", json.dumps(reply).encode()
        chunks = [base | {"choices": [{"index": 0, "delta": {"content": "Hi"}}]}]
        if request.get("stream_options", {}).get("include_usage"):
            chunks.append(base | {"choices": [], "usage": usage})
        events = [*map(json.dumps, chunks), "[DONE]"]
        return 200, "text/event-stream", "".join(f"data: {e}\n\n" for e in events).encode()


class ThreadedClient:
    """A blocking Client behind AsyncClient's methods, so that one test drives both."""

    def __init__(self, *args, **kwargs):
        self.client = weir.Client(*args, **kwargs)
        self.threads = ThreadPoolExecutor(64)

    def __getattr__(self, name):
        return partial(self.run, getattr(self.client, name))

    async def run(self, function, *args, **kwargs):
        return await asyncio.wrap_future(self.threads.submit(function, *args, **kwargs))

    @asynccontextmanager
    async def guard(self, **params):
        guard = self.client.guard(**params)
        call = await self.run(guard.__enter__)
        try:
            yield call
        except BaseException as error:
            if not await self.run(guard.__exit__, type(error), error, error.__traceback__):
                raise
        else:
            await self.run(guard.__exit__, None, None, None)


def usage_of(fields):
    """Make a Usage from the form that it has in the shared files."""
    prompts = tuple(weir.PromptUsage(**prompt) for prompt in fields.get("prompts", ()))
    return weir.Usage(**fields | {"prompts": prompts})
