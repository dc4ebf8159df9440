"""Real records in a Weir, and a request that works on them for each operation."""

import hashlib
import itertools
import json
import os
import time
from typing import Any

import requests

Object = dict[str, Any]

URL, TOKEN, RECEIVER = os.environ["WEIR_URL"], os.environ["WEIR_TOKEN"], os.environ["RECEIVER"]
MODEL = "acme/chat"

session = requests.Session()
session.headers["Authorization"] = f"Bearer {TOKEN}"
numbers = itertools.count()


def call(method: str, path: str, body: Object | None = None, status: int = 200) -> Any:
    reply = session.request(method, f"{URL}/v1/{path}", json=body)
    assert reply.status_code == status, f"{method} {path}: {reply.text}"
    return reply.json()


def limit(kind: str, unit: str, threshold: int, **more: Any) -> Object:
    return {"type": kind, "unit": unit, "threshold": threshold, **more}


RPM = limit("REQUEST", "MINUTE", 100_000)
BUDGET = {"type": "COST", "unit": "MONTH", "usd": "100", "alert_at_percent": [80]}
POLICY = {
    "limits": [RPM, limit("TOKEN", "DAY", 1_000_000), limit("TOKEN", "HOUR", 5, soft=True), BUDGET],
    "end_user_limits": [RPM],
    "ip_limits": [limit("REQUEST", "SECOND", 100_000, algorithm="TOKEN_BUCKET", burst_percent=5)],
    "time_zone": "Europe/Berlin",
    "fallback_chain": [MODEL],
    "burst": {"multiplier": 1.5, "duration_seconds": 60, "triggers_per_day": 2},
    "schedule": [{"cron": "0 0-5 * * *", "limits": [RPM]}],
    "brake": {"at_percent": 99, "limits": [RPM]},
    "alerts": {"webhook_url": RECEIVER},
}
MODELS = [
    {
        "slug": MODEL,
        "rate_limits": [RPM, limit("CONCURRENT_REQUEST", "SECOND", 100_000)],
        "usage_limits": [limit("TOKEN", "MONTH", 10_000_000), BUDGET],
    }
]
PRICE = {
    "input_usd_per_million": "3",
    "output_usd_per_million": "15",
    "fees_usd": {"web_search": "0.01"},
    "variants": [{"above_input_tokens": 200_000, "price": {"input_usd_per_million": "6"}}],
}
PROMPT = {"input_tokens": 40, "output_tokens": 5, "reasoning_tokens": 1}
USAGE = {**PROMPT, "input_tokens": 90, "uses": {"web_search": 1}, "prompts": [PROMPT]}
PRICE_LIST = json.dumps(
    {
        "listed": {
            "litellm_provider": "acme",
            "mode": "chat",
            "input_cost_per_token": 0,
            "output_cost_per_token": 0,
        }
    }
)


class Scene:
    """One of everything, whatever earlier requests have done to the workspace."""

    def __init__(self) -> None:
        self.name = name = f"scene-{next(numbers)}"
        call("PATCH", "workspace", {"billing_webhook_url": RECEIVER, "public_key": None})
        call("PUT", f"gateway/models/{MODEL}", {"price": PRICE})
        call("PUT", f"gateway/users/{name}", {"policy": {"limits": [RPM]}})
        self.root = call("POST", "gateway/groups", self.new_group(None))["id"]
        self.group = call("POST", "gateway/groups", self.new_group(self.root))["id"]
        path = f"gateway/groups/{self.group}"
        key = call("POST", f"{path}/api_keys", {"name": "web", "user_id": name})
        self.secret = key["api_key"]
        call("PUT", f"{path}/end_users/ada", {"tier": "paid"})
        call("PUT", "identity_providers/corp", self.provider())
        call(
            "POST", "settle", {"reservation": self.reserve(), "usage": USAGE, "metadata": {"a": 1}}
        )
        call("POST", "admit", {**self.admission(), "input_tokens": 2_000_000}, status=429)
        deadline = time.monotonic() + 60
        while not (deliveries := call("GET", "webhooks/deliveries?limit=1")["items"]):
            assert time.monotonic() < deadline, "no webhook was sent"
            time.sleep(0.05)
        confined = {"name": name, "scopes": ["manage", "read"], "group_id": self.group}
        token = call("POST", "tokens", confined)
        self.group_token = token["token"]
        self.values: Object = {
            "group_id": self.group,
            "from_group_id": self.group,
            "parent_group_id": self.root,
            "prefix": key["prefix"],
            "key": key["prefix"],
            "end_user": "ada",
            "user_id": name,
            "client_ip": "192.0.2.1",
            "slug": MODEL,
            "model": MODEL,
            "name": "corp",
            "token_id": token["id"],
            "grant_id": call("POST", "gateway/grants", self.new_grant())["id"],
            "delivery_id": deliveries[0]["id"],
        }

    def new_group(self, parent: str | None) -> Object:
        return {
            "metadata": {"external_entity_id": f"group-{next(numbers)}", "layer": "team"},
            "models": MODELS,
            "hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": parent},
            "policy": {**POLICY, "tiers": {"paid": {"limits": [RPM]}}},
        }

    def new_grant(self) -> Object:
        room = {"type": "COST", "unit": "MONTH", "usd": "5", "note": "A top-up"}
        return {"group_id": self.group, "idempotency_key": f"grant-{next(numbers)}", **room}

    def provider(self) -> Object:
        return {
            "issuer": RECEIVER,
            "audiences": ["weir"],
            "mappings": [{"value": "eng", "group": self.group}],
            "sign_in": {"client_id": "weir", "rules": [{"value": "ops", "scopes": ["read"]}]},
        }

    def admission(self) -> Object:
        caller = {"api_key": self.secret, "end_user": "ada", "client_ip": "192.0.2.1"}
        return {**caller, "model": MODEL, "input_tokens": 100, "max_output_tokens": 10}

    def reserve(self) -> str:
        return str(call("POST", "admit", self.admission())["reservation"])

    def config(self) -> Object:
        group = {
            "external_entity_id": f"applied-{self.name}",
            "models": MODELS,
            "policy": POLICY,
            "keys": [{"name": "web"}],
            "end_users": [{"end_user": "ada", "limits": [RPM]}],
        }
        return {"groups": [group], "users": [{"user_id": "grace", "policy": POLICY}]}

    def bodies(self, operation: str) -> list[Object]:
        """Returns bodies for an operation, of which the first succeeds."""
        secret = hashlib.sha256(f"key-{next(numbers)}".encode()).hexdigest()
        key = {"name": "app", "user_id": "grace", "models": [MODEL], "policy": POLICY}
        tight = {"policy": {"limits": [limit("TOKEN", "DAY", 1)]}}
        match operation:
            case "Admit":
                changes = [{}, {"input_tokens": 2_000_000}, {"api_key": "unknown"}, {"model": "x"}]
                return [{**self.admission(), **change} for change in changes]
            case "Settle":
                return [{"reservation": self.reserve(), "usage": USAGE}]
            case "Renew":
                held = self.reserve()
                return [{"reservation": held, "max_output_tokens": n} for n in (20, 2_000_000)]
            case "DryRun":
                asked = {"key": self.values["key"], "model": MODEL, "end_user": "ada"}
                return [asked, {**asked, "input_tokens": 2_000_000}]
            case "CreateWorkspace":
                return [{"name": secret}]
            case "UpdateWorkspace":
                return [{"alert_webhook_url": RECEIVER, "webhook_secret": secret}]
            case "CreateToken":
                return [{"name": "app", "scopes": ["read"], "group_id": self.group}]
            case "CreateGroup":
                return [self.new_group(None), self.new_group(self.root)]
            case "UpdateGroup":
                too_high = {"policy": {"limits": [limit("TOKEN", "DAY", 2_000_000)]}}
                return [
                    {"metadata": {"name": "Acme"}, "models": MODELS, "policy": POLICY},
                    too_high,
                ]
            case "MoveGroup":
                return [{"parent_group_id": None}, {"parent_group_id": self.root}]
            case "CreateKey" | "UpdateKey":
                return [key, {"models": [], "expires_at": "2999-01-01T00:00:00Z"}]
            case "RegisterKey":
                return [{**key, "key": secret}]
            case "ImportKeys":
                return [{"keys": [{"group": self.group, "key": secret, "name": "old"}]}]
            case "FindKey":
                return [{"sha256": hashlib.sha256(self.secret.encode()).hexdigest()}]
            case "MoveKey":
                return [{"group_id": self.root}]
            case "PutEndUser":
                return [{"limits": [RPM]}, {"tier": "paid"}]
            case "UpdateEndUser" | "UpdateUser":
                return [{"disabled": True}]
            case "PutUser":
                return [{"policy": POLICY}]
            case "PutModel":
                return [{"price": PRICE, "policy": POLICY, "max_output_tokens": 4096}]
            case "ImportPrices":
                return [{"price_list": PRICE_LIST}]
            case "CreateGrant":
                return [self.new_grant()]
            case "PutIdentityProvider":
                return [self.provider()]
            case "ApplyConfig":
                return [{"config": self.config()}]
            case "SimulateConfig":
                return [
                    {"update_group": {"group_id": self.group, **tight}},
                    {"config": self.config()},
                ]
        return [{}]

    def queries(self, operation: str) -> list[Object]:
        """Returns queries for an operation, of which the first succeeds."""
        group = {"group_id": self.group}
        match operation:
            case "GetTimeseries" | "ListCounters" | "ListRecommendations":
                return [group, {"key": self.values["key"], "end_user": "ada"}, {}]
            case "ListUsage":
                return [{"tree": True}, {"rollup": "team", "period": "this_month"}, {"dim": "key"}]
            case "ListTop":
                return [{"by": "cost"}, {"dim": "end_user", **group}]
        return [{}]
