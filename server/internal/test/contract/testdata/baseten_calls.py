"""Makes every gateway call of Baseten's client against Weir, but for those on endpoints."""

import os
from datetime import UTC, datetime

import httpx
from baseten.client import ManagementClient
from baseten.client import managementapi as baseten

called: set[str] = set()


class Recorded:
    """Notes which of a client's methods are used."""

    def __init__(self, client: baseten.ApiClient) -> None:
        self.client = client

    def __getattr__(self, name: str) -> object:
        called.add(name)
        return getattr(self.client, name)


def models(slots: int, unit: str) -> list[baseten.ModelConfig]:
    rates = [
        baseten.RateLimit(type="TOKEN", unit="MINUTE", threshold=1000),
        baseten.RateLimit(type="CONCURRENT_REQUEST", unit=unit, threshold=slots),
    ]
    quotas = [baseten.UsageLimit(type="REQUEST", unit="DAY", threshold=90)]
    return [baseten.ModelConfig(slug="acme/chat", rate_limits=rates, usage_limits=quotas)]


def check_groups(api: baseten.ApiClient) -> str:
    root = api.post_gateway_groups(
        request=baseten.CreateGroupRequest(
            metadata=baseten.GroupMetadata(external_entity_id="acme"),
            models=models(5, "MINUTE"),
            hierarchy=baseten.CreateGroupHierarchy(limit_enforcement="CASCADING"),
        )
    )
    assert root.models == models(5, "SECOND"), root
    team = api.post_gateway_groups(
        request=baseten.CreateGroupRequest(
            metadata=baseten.GroupMetadata(external_entity_id="team", name=None),
            models=root.models,
            hierarchy=baseten.CreateGroupHierarchy(parent_group_id=root.id),
        )
    )
    team = api.patch_gateway_groups(
        group_id=team.id,
        request=baseten.UpdateGroupRequest(
            metadata=baseten.UpdateGroupMetadata(name="Team"), models=models(1, "SECOND")
        ),
    )
    assert team.model_dump()["metadata"] == {"name": "Team", "external_entity_id": "team"}, team
    slots = [
        (limit.unit, limit.threshold, limit.source_group)
        for limit in team.effective_models[0].rate_limits
        if limit.type == "CONCURRENT_REQUEST"
    ]
    assert slots == [("SECOND", 1, team.id), ("SECOND", 5, root.id)], slots
    assert api.get_gateway_groups_group_id(group_id=team.id) == team
    assert api.get_gateway_groups().items == [root, team]
    return team.id


def check_keys(api: baseten.ApiClient, group: str) -> baseten.CreateApiKeyForGroupResponse:
    key = api.post_gateway_groups_api_keys(
        group_id=group, request=baseten.CreateApiKeyForGroupRequest(name="web")
    )
    own = "abcdefghijklmnop-0123456789-qrstuvwxyz"
    request = baseten.RegisterAPIKeyRequest(key=own)
    assert api.post_gateway_groups_api_keys_register(group_id=group, request=request).ok
    keys = api.get_gateway_groups_api_keys(group_id=group).items
    assert [(k.prefix, k.name) for k in keys] == [(key.prefix, "web"), (own[:16], None)], keys
    one = api.get_gateway_groups_api_keys_api_key_prefix(group_id=group, api_key_prefix=key.prefix)
    assert one == keys[0], one
    return key


def check_events(
    api: baseten.ApiClient, http: httpx.Client, key: baseten.CreateApiKeyForGroupResponse
) -> None:
    for request_id in ("first", "second"):
        asked = {"api_key": key.api_key, "model": "acme/chat"}
        admitted = http.post("/v1/admit", json={**asked, "request_id": request_id}).json()
        assert http.post("/v1/admit", json=asked).json()["error"]["code"] == "concurrency_limit"
        usage = {"input_tokens": 30, "output_tokens": 4, "cached_input_tokens": 10}
        settle = {"reservation": admitted["reservation"], "usage": usage}
        http.post("/v1/settle", json=settle).raise_for_status()
    params = baseten.GetGatewayEventsParams(
        start_time=datetime(2020, 1, 1, tzinfo=UTC),
        end_time=datetime(2999, 1, 1, tzinfo=UTC),
        api_keys=[key.prefix, "another"],
        external_entity_ids=["team"],
        limit=1,
    )
    first = api.get_gateway_events(params=params)
    params.cursor = first.pagination.cursor
    last = api.get_gateway_events(params=params)
    assert (first.pagination.has_more, last.pagination.has_more) == (True, False)
    events = first.items + last.items
    assert sorted(event.requestId for event in events) == ["first", "second"], events
    tokens = baseten.GatewayEventTokens(inputTokens=30, outputTokens=4, cachedInputTokens=10)
    for event in events:
        seen = (event.modelSlug, event.externalEntityId, event.apiKeyPrefix, event.tokens)
        assert seen == ("acme/chat", "team", key.prefix, tokens), event


url, token = os.environ["WEIR_URL"], os.environ["WEIR_TOKEN"]
with ManagementClient(api_key=token, base_url_override=url) as client:
    recorded = Recorded(client.api)
    check_events(recorded, client.http_client, check_keys(recorded, check_groups(recorded)))

offered = {name for name in dir(client.api) if "gateway" in name and "endpoints" not in name}
assert called == offered, f"not called: {offered - called}"
