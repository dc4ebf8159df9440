import asyncio
import contextlib
import random
from decimal import Decimal

import pytest
from harness import PATIENCE, until

import weir
from weir import _settler
from weir.gen.weir.v1.admission_service_pb import BatchSettleRequest

ESTIMATE = {"input_tokens": 100, "max_output_tokens": 50}


async def test_cancellation_frees_the_slot_and_charges_the_input(client, tenant):
    entered = asyncio.Event()

    async def work():
        async with client.guard(**tenant.params, **ESTIMATE):
            entered.set()
            await asyncio.Event().wait()

    task = asyncio.create_task(work())
    await entered.wait()
    task.cancel()
    await asyncio.sleep(0)
    # Some frameworks cancel again at every await.
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    await until(lambda: tenant.used() == {"tpm": 100, "rpm": 1, "concurrency": 0})


async def test_metadata_goes_with_the_settle(connect, tenant, proxy):
    async with connect(tenant.token).guard(**tenant.params) as call:
        call.metadata["trace"] = {"ids": ["é", None]}
    (request,) = BatchSettleRequest.from_binary(proxy.calls[-1][1]).requests
    assert request.metadata.to_python() == {"trace": {"ids": ["é", None]}}


@pytest.mark.parametrize(
    ("usage", "metadata", "charged"),
    [
        (weir.Usage(-1, 0), {}, 150),
        (weir.Usage("7", 0), {"fine": 1}, 150),
        (weir.Usage(7, 0), {"bad": object()}, 7),
        (weir.Usage(7, 0), {"large": "x" * 70_000}, 7),
    ],
)
async def test_a_bad_report_is_told_and_still_frees_the_slot(
    connect, tenant, usage, metadata, charged
):
    lost = []
    client = connect(tenant.token, on_lost_settle=lost.append)
    async with client.guard(**tenant.params, **ESTIMATE) as call:
        call.record(usage)
        call.metadata.update(metadata)
    assert tenant.used() == {"tpm": charged, "rpm": 1, "concurrency": 0}
    assert [(type(x.error), x.usage) for x in lost] == [(weir.RejectedError, usage)]


@pytest.mark.parametrize("cost", ["a lot", 0.5, Decimal("NaN")])
async def test_a_bad_cost_is_told_and_the_usage_is_still_settled(connect, tenant, cost):
    lost = []
    client = connect(tenant.token, on_lost_settle=lost.append)
    async with client.guard(**tenant.params, **ESTIMATE) as call:
        call.record(weir.Usage(7, 0))
        call.cost_usd = cost
    assert tenant.used() == {"tpm": 7, "rpm": 1, "concurrency": 0}
    assert [(x.error.param, x.cost_usd) for x in lost] == [("cost_usd", cost)]


async def test_a_decimal_cost_is_sent_without_an_exponent(connect, tenant):
    client = connect(tenant.token)
    admission = await client.admit(**tenant.params)
    settled = await client.settle(admission, weir.Usage(1, 0), cost_usd=Decimal("5E-9"))
    assert settled.cost_usd == "0.000000005"


async def test_a_settle_is_retried_in_the_background(connect, tenant, proxy):
    async with connect(tenant.token).guard(**tenant.params, **ESTIMATE) as call:
        call.record(weir.Usage(7, 0))
        proxy.mode = "down"
    await until(lambda: proxy.cut >= 3)
    proxy.mode = "up"
    await until(lambda: tenant.used()["tpm"] == 7)


@pytest.mark.parametrize("bound", ["MAX_AGE", "MAX_BACKLOG", "close"])
async def test_a_settle_that_is_given_up_can_be_sent_later(
    connect, tenant, proxy, monkeypatch, caplog, bound
):
    lost = []

    def keep_and_raise(settle):
        lost.append(settle)
        raise ValueError

    if bound != "close":
        monkeypatch.setattr(_settler, bound, 0)
    client = connect(tenant.token, timeout=2, on_lost_settle=keep_and_raise)

    async def fail_in_an_outage():
        async with client.guard(**tenant.params, **ESTIMATE):
            proxy.mode = "down"
            raise KeyError

    with pytest.raises(KeyError):
        await fail_in_an_outage()
    if bound == "close":
        await client.close()
    (settle,) = lost
    assert isinstance(settle.error, weir.OutageError)
    assert "Gave up a settle" in caplog.text
    assert settle.reservation not in caplog.text + repr(settle)

    proxy.mode = "up"
    assert (await connect(tenant.token).settle(settle.reservation, settle.usage)).tokens == 100


async def test_a_guard_that_outlives_its_client_reports_its_settle(connect, tenant):
    lost = []
    client = connect(tenant.token, on_lost_settle=lost.append)
    async with client.guard(**tenant.params, **ESTIMATE):
        await client.close()
    assert [settle.usage for settle in lost] == [weir.Usage(100, 50)]


async def test_renewals_survive_an_outage_and_stop_with_the_guard(tenant, proxy, caplog):
    async with weir.AsyncClient(proxy.url, tenant.token, timeout=2) as client:
        async with client.guard(**tenant.params, lease_seconds=1):
            proxy.mode = "down"
            await until(lambda: "Could not renew" in caplog.text)
            proxy.mode = "up"
            await until(lambda: any(method == "Renew" for method, _ in proxy.calls))
        proxy.calls.clear()
        async with client.guard(**tenant.params, lease_seconds=3):
            pass
        ended = len(proxy.calls)
        await asyncio.sleep(1.2)
        assert len(proxy.calls) == ended


async def test_guards_cancelled_at_random_moments_charge_exactly_what_ran(tenant):
    dice = random.Random(1)
    ran = 0

    async def work():
        nonlocal ran
        async with client.guard(**tenant.params, **ESTIMATE) as call:
            ran += 1
            call.record(weir.Usage(1, 0))
            await asyncio.sleep(dice.uniform(0, 0.003))

    async def caller():
        await work()
        for _ in range(20):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(work(), dice.uniform(0, 0.02))

    async with weir.AsyncClient(tenant.url, tenant.token, timeout=PATIENCE) as client:
        await asyncio.gather(*(caller() for _ in range(32)))
    used = tenant.used()
    assert (used["tpm"], used["concurrency"]) == (ran, 0)
