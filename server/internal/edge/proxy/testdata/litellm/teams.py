"""Stands in for LiteLLM's keys, which need a database.

A key is "sk-TEAM/USER", and either part may be empty. One that ends in "/limited" has a rate limit
of LiteLLM's own on the model "gpt", and one that ends in "/cached" switches its cache on. While
"sk-plain" is in use, LiteLLM runs without the callback. A key that ends in "/idle" or "/bare" puts
one of the benchmark's baselines in its place.
"""

from typing import Any

import litellm
from baselines import BASELINES
from fastapi import Request
from litellm.proxy._types import UserAPIKeyAuth
from weir.litellm import callback

LISTS = "callbacks input_callback success_callback failure_callback _async_success_callback _async_failure_callback"
places: list[tuple[str, int]] = []


def set_callback(wanted: object) -> None:
    for name in LISTS.split():
        listed = getattr(litellm, name)
        for installed in (callback, *BASELINES.values()):
            if installed in listed:
                places.append((name, listed.index(installed)))
                listed.remove(installed)
    while wanted and places:
        name, index = places.pop()
        getattr(litellm, name).insert(index, wanted)


async def authenticate(request: Request, api_key: str) -> UserAPIKeyAuth:
    team, user, *flags = api_key.removeprefix("sk-").split("/") + [""]
    set_callback(None if api_key == "sk-plain" else BASELINES.get(api_key.split("/")[-1], callback))
    if litellm.cache:
        litellm.cache.mode = "default_on" if "cached" in flags else "default_off"
    metadata: dict[str, Any] = {"model_rpm_limit": {"gpt": 1}} if "limited" in flags else {}
    return UserAPIKeyAuth(
        api_key=api_key, team_id=team or None, user_id=user or None, metadata=metadata
    )
