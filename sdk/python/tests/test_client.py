import asyncio
import pickle
import signal
import subprocess
import sys
from decimal import Decimal
from textwrap import dedent

import pytest
from harness import PATIENCE, Tenant, until

import weir
from weir.gen.weir.v1.admission_service_pb import BatchAdmitRequest
from weir.gen.weir.v1.group_service_pb import ListGroupsRequest


@pytest.mark.parametrize(
    "option",
    [
        {"url": None},
        {"url": "localhost:8080"},
        {"url": "http://127.0.0.1:port"},
        {"url": "http://user:secret@127.0.0.1"},
        {"token": None},
        {"token": "secret\nline"},
        {"timeout": 0},
        {"timeout": float("nan")},
    ],
)
def test_a_bad_setting_is_refused_by_name(monkeypatch, option):
    monkeypatch.delenv("WEIR_URL", raising=False)
    monkeypatch.delenv("WEIR_TOKEN", raising=False)
    with pytest.raises(ValueError, match=f"^{next(iter(option))}") as refusal:
        weir.Client(**{"url": "http://127.0.0.1", "token": "secret"} | option)
    assert "secret" not in str(refusal.value)


async def test_a_misspelt_argument_is_refused(connect, tenant):
    with pytest.raises(TypeError, match="input_token"):
        await connect(tenant.token).admit(**tenant.params, input_token=5)


async def test_a_budget_denial_is_in_dollars_and_can_be_relayed(server, connect):
    policy = {"limits": [{"type": "COST", "unit": "MONTH", "usd": "1.5"}]}
    price = {"input_usd_per_million": "1", "output_usd_per_million": "1"}
    tenant = Tenant(server, policy, price=price)
    client = connect(tenant.token)
    await client.admit(**tenant.params, input_tokens=1_000_000)
    with pytest.raises(weir.DeniedError) as caught:
        await client.admit(**tenant.params, input_tokens=1_000_000)
    denied = pickle.loads(pickle.dumps(caught.value))
    assert (denied.limit, denied.remaining) == (Decimal("1.5"), Decimal("0.5"))
    assert int(denied.headers["Retry-After"]) >= denied.retry_after > 0
    assert '"budget_limit"' in denied.body


async def test_a_rejection_carries_the_servers_code(connect, tenant):
    with pytest.raises(weir.RejectedError) as caught:
        await connect("not-a-token").admit(**tenant.params)
    assert caught.value.code == "invalid_token"


async def test_retries_ride_out_a_short_outage(connect, tenant, proxy):
    proxy.mode = "down"
    admit = asyncio.create_task(connect(tenant.token).admit(**tenant.params))
    await until(lambda: proxy.cut >= 4)
    proxy.mode = "up"
    assert (await admit).reservation
    assert proxy.batch_sizes(BatchAdmitRequest) == [1]


async def test_a_silent_server_is_an_outage(connect, tenant, proxy):
    proxy.flowing.clear()
    client = connect(tenant.token, timeout=0.2, fail_open=True)
    admission = await client.admit(**tenant.params)
    assert admission.failed_open
    assert await client.renew(admission) is None
    assert (await client.settle(admission, weir.Usage(5, 5))).tokens == 0


@pytest.mark.parametrize(
    ("status", "error"),
    [(500, weir.OutageError), (502, weir.OutageError), (404, weir.RejectedError)],
)
async def test_a_gateways_error_page_is_an_outage_but_a_wrong_url_is_not(proxy, status, error):
    proxy.answer = lambda *request: (status, "text/html", b"<h1>Sorry</h1>")
    timeout = 0.3 if error is weir.OutageError else PATIENCE
    async with weir.AsyncClient(proxy.url, "token", timeout=timeout) as client:
        with pytest.raises(error):
            await client.admit(api_key="key", model="model")


async def test_a_dry_run_takes_nothing(connect, tenant):
    async with connect(tenant.token).guard(**tenant.params, dry_run=True) as call:
        call.record(weir.Usage(5, 5))
    assert tenant.used() == {"tpm": 0, "rpm": 0, "concurrency": 0}


async def test_a_closed_client_refuses_calls(connect, tenant):
    client = connect(tenant.token, fail_open=True)
    await client.close()
    with pytest.raises(RuntimeError, match="closed"):
        await client.admit(**tenant.params)


async def test_paginate_walks_every_page(client, tenant, proxy):
    groups = {tenant.group, *(tenant.add_group(f"other-{n}") for n in range(4))}
    request = ListGroupsRequest(limit=2)
    with weir.Client(proxy.url, tenant.token, timeout=PATIENCE) as blocking:
        listed = [group.id for group in weir.paginate(blocking.groups.list_groups, request)]
    assert sorted(listed) == sorted(groups)
    assert len(proxy.calls) == 3
    assert [g.id async for g in weir.apaginate(client.groups.list_groups, request)] == listed


def test_an_async_client_serves_one_loop_after_another(tenant):
    client = weir.AsyncClient(tenant.url, tenant.token, timeout=PATIENCE)
    admission = asyncio.run(client.admit(**tenant.params))
    assert asyncio.run(client.settle(admission, weir.Usage(3, 4))).tokens == 7
    asyncio.run(client.close())


def run_program(tenant, body, **env):
    start = """
        import os, signal, weir
        client = weir.Client(timeout=60)
        params = {"api_key": os.environ["WEIR_API_KEY"], "model": "acme/chat", "input_tokens": 100}
    """
    env = tenant.environment(**env)
    command = [sys.executable, "-c", dedent(start) + dedent(body)]
    return subprocess.Popen(
        command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


async def test_pending_settles_are_flushed_at_exit(tenant, proxy):
    body = """
        with client.guard(**params) as call:
            call.record(weir.Usage(7, 0))
            print("inside", flush=True)
            input()
        print("after", flush=True)
    """
    with run_program(tenant, body, WEIR_URL=proxy.url) as program:
        assert program.stdout.readline() == "inside\n"
        proxy.mode = "down"
        print(file=program.stdin, flush=True)
        assert program.stdout.readline() == "after\n"
        await until(lambda: proxy.cut >= 3)
        proxy.mode = "up"
    assert program.returncode == 0
    assert tenant.used()["tpm"] == 7


async def test_an_interrupted_admit_is_given_back(tenant, proxy):
    body = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            client.admit(**params)
        except KeyboardInterrupt:
            print("interrupted", flush=True)
    """
    proxy.flowing.clear()
    with run_program(tenant, body, WEIR_URL=proxy.url) as program:
        await until(lambda: proxy.calls)
        program.send_signal(signal.SIGINT)
        assert program.stdout.readline() == "interrupted\n"
        proxy.flowing.set()
    assert tenant.used() == {"tpm": 0, "rpm": 1, "concurrency": 0}


def test_a_fork_works_before_the_first_call_and_is_explained_after_it(tenant):
    body = """
        for _ in range(2):
            if os.fork() == 0:
                try:
                    print(client.admit(**params).model, flush=True)
                except RuntimeError as error:
                    print(error, flush=True)
                client.close()
                os._exit(0)
            os.wait()
            client.admit(**params)
    """
    with run_program(tenant, body) as program:
        before, after = program.stdout.read().splitlines()
    assert before == "acme/chat"
    assert "forked" in after


async def test_a_group_and_a_user_take_the_place_of_a_key(connect, tenant):
    tenant.rest("PATCH", "/v1/gateway/users/ann", {"disabled": True})
    client = connect(tenant.token)
    params = {"group": tenant.group, "model": tenant.params["model"]}
    admission = await client.admit(**params, user_id="bob")
    assert admission.response.group_id == tenant.group
    with pytest.raises(weir.DeniedError, match='"ann" is disabled'):
        await client.admit(**params, user_id="ann")
