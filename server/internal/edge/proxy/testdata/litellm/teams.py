"""Stands in for LiteLLM's keys, which need a database.

A key is "sk-TEAM/USER", and either part may be empty. One that ends in "/limited" has a rate limit
of LiteLLM's own on the model "gpt", and one that ends in "/cached" switches its cache on. While
"sk-plain" is in use, LiteLLM runs without the callback.
"""

from typing import Any

import litellm
from fastapi import Request
from litellm.proxy._types import UserAPIKeyAuth
from weir.litellm import callback

LISTS = "callbacks input_callback success_callback failure_callback _async_success_callback _async_failure_callback"
places: list[tuple[str, int]] = []


def set_callback(wanted: bool) -> None:
    while wanted and places:
        name, index = places.pop()
        getattr(litellm, name).insert(index, callback)
    for name in () if wanted else LISTS.split():
        if callback in (listed := getattr(litellm, name)):
            places.append((name, listed.index(callback)))
            listed.remove(callback)


async def authenticate(request: Request, api_key: str) -> UserAPIKeyAuth:
    set_callback(api_key != "sk-plain")
    team, user, *flags = api_key.removeprefix("sk-").split("/") + [""]
    if litellm.cache:
        litellm.cache.mode = "default_on" if "cached" in flags else "default_off"
    metadata: dict[str, Any] = {"model_rpm_limit": {"gpt": 1}} if "limited" in flags else {}
    return UserAPIKeyAuth(
        api_key=api_key, team_id=team or None, user_id=user or None, metadata=metadata
    )
