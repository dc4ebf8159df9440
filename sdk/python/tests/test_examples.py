"""Runs the FastAPI service and the benchmark."""

import json
import re
import socket
import subprocess
import sys

import pytest
from harness import MODEL, PACKAGE, PATIENCE, Tenant, exchange, until


@pytest.fixture
def limited(server):
    limits = [
        {"type": "TOKEN", "unit": "MINUTE", "threshold": 1000},
        {"type": "REQUEST", "unit": "MINUTE", "threshold": 3},
    ]
    return Tenant(server, {"limits": limits})


@pytest.fixture
def ask(limited, upstream):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "uvicorn", "fastapi_app:app", f"--fd={listener.fileno()}"]
        app = subprocess.Popen(
            command,
            cwd=PACKAGE / "examples",
            env=limited.environment(),
            pass_fds=[listener.fileno()],
        )

    def ask(key=limited.key, **question):
        body = json.dumps({"model": MODEL, "prompt": "Hello"} | question)
        headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
        return exchange(url, "POST", "/ask", body, headers)

    yield ask
    app.terminate()
    app.wait(PATIENCE)


async def test_the_fastapi_service_settles_and_relays_denials(ask, limited):
    assert json.loads(ask()[2]) == {"answer": "Hi"}
    assert ask(stream=True)[2] == b"Hi"
    assert ask(prompt="fail" * 10)[0] == 500
    await until(lambda: limited.used() == {"tpm": 15 + 15 + 10, "rpm": 3})

    status, headers, body = ask()
    assert (status, json.loads(body)["error"]["code"]) == (429, "rpm_limit")
    assert int(headers["Retry-After"]) > 0
    assert ask(key="unknown.key")[0] == 401
    assert ask(model="")[0] == 400


def test_the_benchmark_counts_admissions_and_fails_on_a_denial(tenant, limited):
    def run(tenant):
        command = [sys.executable, PACKAGE / "bench/decisions.py", "--url", tenant.url]
        command += ["--model", MODEL, "--callers", "4", "--seconds", "0.2", "--settle"]
        return subprocess.run(command, env=tenant.environment(), capture_output=True, text=True)

    count = int(re.search(r"cycles/s: (\d+) in", run(tenant).stdout)[1])
    assert 0 < count <= tenant.used()["rpm"]
    denied = run(limited)
    assert denied.returncode == 1
    assert "rpm_limit" in denied.stderr
