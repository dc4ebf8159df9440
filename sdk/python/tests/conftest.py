import os
import subprocess
from pathlib import Path

import pytest
from harness import ADMIN_TOKEN, PACKAGE, PATIENCE, Proxy, Tenant, ThreadedClient, Upstream

import weir


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    """The path of the weir binary."""
    if given := os.environ.get("WEIR_BIN"):
        return Path(given)
    built = tmp_path_factory.mktemp("bin") / "weir"
    build = ["go", "build", "-o", built, "./server/cmd/weir"]
    subprocess.run(build, cwd=PACKAGE.parents[1], check=True)
    return built


@pytest.fixture(scope="session")
def server(program, tmp_path_factory):
    """The URL of a real server in embedded mode."""
    folder = tmp_path_factory.mktemp("server")
    env = {name: value for name, value in os.environ.items() if not name.startswith("WEIR_")}
    command = [program, "serve", "--listen", "127.0.0.1:0", "--data", folder / "data"]
    with subprocess.Popen(
        command, env=env | {"WEIR_ADMIN_TOKEN": ADMIN_TOKEN}, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            banner = next(line for line in process.stdout if "is listening on" in line)
            yield banner.split()[-1]
        finally:
            process.kill()


@pytest.fixture
def tenant(server):
    return Tenant(server)


@pytest.fixture
def proxy(server):
    with Proxy(server).running() as running:
        yield running
        running.flowing.set()


@pytest.fixture
def upstream(monkeypatch):
    with Upstream().running() as running:
        monkeypatch.setenv("OPENAI_BASE_URL", running.url + "/v1")
        monkeypatch.setenv("OPENAI_API_KEY", "unused")
        yield running


@pytest.fixture(params=[weir.AsyncClient, ThreadedClient], ids=["async", "sync"])
async def connect(request, proxy):
    """Makes clients of one kind, which reach the server through the proxy."""
    clients = []

    def connect(token, timeout=PATIENCE, **options):
        clients.append(request.param(proxy.url, token, timeout=timeout, **options))
        return clients[-1]

    yield connect
    proxy.mode = "up"
    proxy.flowing.set()
    for client in clients:
        await client.close()


@pytest.fixture
async def client(proxy, tenant):
    async with weir.AsyncClient(proxy.url, tenant.token, timeout=PATIENCE) as client:
        yield client
        proxy.flowing.set()
