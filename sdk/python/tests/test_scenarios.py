"""Runs the scenarios that all the SDKs share, with both clients."""

import asyncio
from collections import Counter

import pytest
from harness import PATIENCE, SHARED, Tenant, usage_of

import weir


class CallError(Exception):
    pass


def allowed(admission):
    return {
        "outcome": "allowed",
        "model": admission.model,
        "failed_open": admission.failed_open,
        "max_output_tokens": admission.max_output_tokens or 0,
        "output_limited": admission.output_limited,
    }


async def outcome_of(action):
    try:
        return await action
    except weir.DeniedError as denied:
        return vars(denied) | {
            "outcome": "denied",
            "has_retry_time": denied.retry_after is not None,
        }
    except weir.RejectedError as rejected:
        return {"outcome": "rejected", "rpc_code": rejected.rpc_code}
    except weir.OutageError:
        return {"outcome": "outage"}
    except CallError:
        return {"outcome": "failed"}


class Runner:
    def __init__(self, client, tenant, proxy):
        self.client, self.tenant, self.proxy = client, tenant, proxy
        self.admission = self.call = None

    async def run(self, steps):
        for step in steps:
            got = await outcome_of(getattr(self, step["do"])(step))
            expect = step.get("expect")
            assert (expect and {name: got.get(name) for name in expect}) == expect, (step, got)

    def params(self, step):
        return self.tenant.params | step["request"] | {"wait_seconds": step.get("wait_seconds", 0)}

    async def admit(self, step):
        self.admission = await self.client.admit(**self.params(step))
        return allowed(self.admission)

    async def settle(self, step):
        usage, cost, model = usage_of(step["usage"]), step.get("cost_usd"), step.get("model")
        settled = await self.client.settle(self.admission, usage, cost_usd=cost, model=model)
        fields = {name: getattr(settled, name) for name in ("tokens", "cost_usd", "duplicate")}
        return fields | {"outcome": "settled"}

    async def renew(self, step):
        ends = await self.client.renew(self.admission, lease_seconds=step["lease_seconds"])
        assert ends > self.admission.response.expires_at.to_datetime()
        return {"outcome": "renewed"}

    async def grow(self, step):
        held = await self.client.grow(self.admission, **step["request"])
        return {"outcome": "grown", "max_output_tokens": held}

    async def stream(self, step):
        for count in range(step["from"], step["to"] + 1):
            if stopped := await outcome_of(self.say_streamed(count)):
                return stopped | {"stopped_at": count}
        return {"outcome": "streamed"}

    async def say_streamed(self, count):
        if isinstance(self.call, weir.AsyncCall):
            await self.call.streamed(count)
        else:
            self.call.streamed(count)

    async def guard(self, step):
        async with self.client.guard(**self.params(step)) as call:
            assert step["expect"]["outcome"] in ("allowed", "failed")
            self.admission, self.call = call.admission, call
            await self.run(step.get("inside", []))
            for reply in step.get("replies", []):
                call.record(reply)
            call.cost_usd, call.served_model = step.get("cost_usd"), step.get("model")
            if "usage" in step:
                call.record(usage_of(step["usage"]))
            if step.get("nothing_used"):
                call.nothing_used()
            if step.get("fail"):
                raise CallError
        return allowed(call.admission) | {"output_cap": call.output_cap or 0}

    async def parallel(self, step):
        admits = (self.admit({"request": r}) for r in step["requests"] * step["times"])
        results = await asyncio.gather(*map(outcome_of, admits))
        return dict.fromkeys(step["expect"], 0) | Counter(r["outcome"] for r in results)

    async def counters(self, step):
        return self.tenant.used()

    async def fault(self, step):
        self.proxy.mode = step["mode"]

    async def close(self, step):
        await self.client.close()

    async def sleep(self, step):
        await asyncio.sleep(step["ms"] / 1000)


def waits_out_an_outage(steps):
    """An admit or a stream in an outage lasts for the whole timeout."""
    down = any(step.get("mode") == "down" for step in steps)
    waits = any(step["do"] in ("admit", "guard", "stream") for step in steps)
    return (down and waits) or any(waits_out_an_outage(step.get("inside", [])) for step in steps)


@pytest.mark.parametrize("scenario", SHARED["scenarios"], ids=lambda s: s["name"])
async def test_shared_scenario(scenario, server, proxy, connect):
    tenant = Tenant(server, scenario.get("policy"), scenario.get("models"), scenario.get("price"))
    outage = waits_out_an_outage(scenario["steps"])
    options = {"token": tenant.token, "timeout": 2 if outage else PATIENCE}
    client = connect(**options | scenario.get("client", {}))
    await Runner(client, tenant, proxy).run(scenario["steps"])
