import asyncio

import pytest
from harness import PATIENCE, Tenant, until

import weir
from weir.gen.weir.v1.admission_service_pb import BatchAdmitRequest, BatchSettleRequest


async def fill_the_line(client, tenant, proxy):
    """Put as many admits in flight as the client allows, and hold their replies."""
    proxy.flowing.clear()
    tasks = []
    for _ in range(2):
        tasks.append(asyncio.create_task(client.admit(**tenant.params)))
        await until(lambda: len(proxy.calls) == len(tasks))
    return tasks


async def test_calls_gather_while_others_are_in_flight(client, tenant, proxy):
    tasks = await fill_the_line(client, tenant, proxy)
    for _ in range(30):
        tasks.append(asyncio.create_task(client.admit(**tenant.params)))
        await asyncio.sleep(0)
    proxy.flowing.set()
    admissions = await asyncio.gather(*tasks)
    assert proxy.batch_sizes(BatchAdmitRequest) == [1, 1, 30]

    settles = (client.settle(a, weir.Usage(n, 0)) for n, a in enumerate(admissions))
    assert [settled.tokens for settled in await asyncio.gather(*settles)] == list(range(32))
    assert proxy.batch_sizes(BatchSettleRequest) == [32]


async def test_batches_stay_within_the_servers_limits(client, tenant, proxy):
    admissions = await asyncio.gather(*(client.admit(**tenant.params) for _ in range(2100)))
    assert sorted(proxy.batch_sizes(BatchAdmitRequest)) == [100, 1000, 1000]

    large = {"note": "x" * 60_000}
    settles = (client.settle(a, weir.Usage(1, 0), metadata=large) for a in admissions[:20])
    await asyncio.gather(*settles)
    assert sorted(proxy.batch_sizes(BatchSettleRequest)) == [5, 15]
    assert tenant.used()["tpm"] == 20


async def test_batching_can_be_turned_off(connect, tenant, proxy):
    client = connect(tenant.token, batching=False)
    proxy.flowing.clear()
    admits = asyncio.gather(*(client.admit(**tenant.params) for _ in range(5)))
    await until(lambda: proxy.batch_sizes(BatchAdmitRequest) == [1] * 5)
    proxy.flowing.set()
    await admits


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("api_key", "secret\ud800"),
        ("api_key", b"secret"),
        ("end_user", "x" * 2_000_000),
        ("input_tokens", 1.5),
        ("input_tokens", -1),
        ("max_output_tokens", 2**70),
    ],
    ids=["surrogate", "bytes", "oversize", "float", "negative", "overflow"],
)
async def test_a_bad_item_fails_alone_and_never_fails_open(connect, tenant, field, value):
    client = connect(tenant.token, fail_open=True)
    good, bad = await asyncio.gather(
        client.admit(**tenant.params),
        client.admit(**tenant.params | {field: value}),
        return_exceptions=True,
    )
    assert good.reservation
    assert isinstance(bad, weir.RejectedError)
    assert (bad.rpc_code, bad.param) == ("invalid_argument", field)
    assert "secret" not in repr(bad)


async def test_a_caller_that_cancels_before_the_send_takes_nothing(client, tenant, proxy):
    tasks = await fill_the_line(client, tenant, proxy)
    leaver = asyncio.create_task(client.admit(**tenant.params))
    await asyncio.sleep(0)
    leaver.cancel()
    proxy.flowing.set()
    await asyncio.gather(*tasks)
    await client.close()
    assert leaver.cancelled()
    assert tenant.used()["rpm"] == 2


@pytest.mark.parametrize(("request_id", "tokens"), [(None, 7), ("mine", 107)])
async def test_an_unclaimed_admission_is_given_back_unless_its_caller_can_claim_it(
    client, tenant, proxy, request_id, tokens
):
    proxy.flowing.clear()
    admit = client.admit(**tenant.params, input_tokens=100, request_id=request_id)
    leaver = asyncio.create_task(admit)
    stayer = asyncio.create_task(client.admit(**tenant.params, input_tokens=7))
    await until(lambda: proxy.calls)
    leaver.cancel()
    proxy.flowing.set()
    assert (await stayer).reservation
    await client.close()
    assert tenant.used()["tpm"] == tokens


async def test_cancelling_as_the_reply_arrives_leaks_no_slot(client, tenant):
    async def admit_then_cancel():
        await client.admit(**tenant.params, input_tokens=7)
        leaver.cancel()

    first = asyncio.create_task(admit_then_cancel())
    leaver = asyncio.create_task(client.admit(**tenant.params, input_tokens=100))
    await first
    await client.close()
    assert leaver.cancelled()
    assert tenant.used() == {"tpm": 7, "rpm": 2, "concurrency": 1}


async def test_a_queued_request_outlasts_the_timeout_and_blocks_no_other(server, proxy, connect):
    policy = {"end_user_limits": [{"type": "CONCURRENT_REQUEST", "threshold": 1}]}
    tenant = Tenant(server, policy | {"on_exceed": "QUEUE"})
    client = connect(tenant.token, timeout=2)
    holder = await client.admit(**tenant.params, end_user="ann")
    waiter = asyncio.create_task(client.admit(**tenant.params, end_user="ann"))
    await asyncio.sleep(2.2)
    await client.admit(**tenant.params, end_user="bob")
    assert not waiter.done()
    await client.settle(holder, weir.Usage(0, 0))
    assert (await waiter).response.waited_ms > 0


async def test_cancelling_a_queued_request_is_a_cancellation_and_not_an_outage(server):
    policy = {"limits": [{"type": "CONCURRENT_REQUEST", "threshold": 1}], "on_exceed": "QUEUE"}
    tenant = Tenant(server, policy)
    async with weir.AsyncClient(server, tenant.token, timeout=PATIENCE, fail_open=True) as client:
        await client.admit(**tenant.params)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(client.admit(**tenant.params), 0.5)
