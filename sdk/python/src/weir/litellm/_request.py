"""Reading who asks and for how much from LiteLLM's form of a request, and writing its cap."""

import ipaddress
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._admission import AdmitParams, Extras
from .._paths import MAX_COUNT, at, paths_of, text
from .._reader import tier_name
from ._estimate import Tokenizer, estimate_input
from ._refusals import bad_field, check_fields, refusal
from ._settings import Settings


class Route(NamedTuple):
    call_type: str
    metadata: str
    """The field in which LiteLLM keeps its own metadata."""
    caps: tuple[str, ...]
    """The fields that bound the output. The first is the one to write."""


CHAT = Route("acompletion", "metadata", ("max_tokens", "max_completion_tokens"))
COMPLETIONS = Route("atext_completion", "metadata", ("max_tokens",))
EMBEDDINGS = Route("aembedding", "metadata", ())
RESPONSES = Route("aresponses", "litellm_metadata", ("max_output_tokens",))
MESSAGES = Route("anthropic_messages", "litellm_metadata", ("max_tokens",))
ROUTES = {route.call_type: route for route in (CHAT, COMPLETIONS, EMBEDDINGS, RESPONSES, MESSAGES)}

_CAPS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
_MAX_CHOICES = 65_536
_PAID_TOOLS = ("web_search", "web_fetch", "x_search", "file_search", "code_interpreter")
_USUAL_USES = 20
_MAX_USES = 10_000
_DEARER_TIERS = ("priority", "fast", "ultrafast", "performance", "scale", "reserved")
_REASONING = ("reasoning_effort", "reasoning", "thinking")
_EFFORT, _TYPE, _ACCOUNT, _DEVICE, _ADDRESS = paths_of(
    "effort type account_uuid device_id requester_ip_address"
)
# Older versions of Claude Code send this as the end user.
_JOINED_ID = re.compile(r"user_([0-9a-f]+)_account_([0-9a-f-]*)_session_[0-9a-f-]+")
_MAX_ID_LENGTH = 4096


class Caller(NamedTuple):
    group: str
    user: str
    end_user: str


def caller_of(key: Any, settings: Settings) -> Caller:
    """Map what LiteLLM's authentication found. The body's metadata is the client's to write."""
    group = key.team_id or settings.default_group
    if not group:
        message = "This key has no team, and WEIR_LITELLM_DEFAULT_GROUP is not set."
        raise refusal(403, "team_required", message)
    return Caller(group, key.user_id or "", _without_session(key.end_user_id or ""))


def _without_session(end_user: str) -> str:
    """Reduce Claude Code's id, which changes with each session, to its account or its device."""
    if len(end_user) > _MAX_ID_LENGTH:
        return end_user
    if joined := _JOINED_ID.fullmatch(end_user):
        return joined[2] or joined[1]
    try:
        parts = json.loads(end_user) if end_user.startswith("{") else None
    except (ValueError, RecursionError):
        return end_user
    return text(parts, _ACCOUNT) or text(parts, _DEVICE) or end_user


@dataclass(frozen=True, slots=True)
class Request:
    route: Route
    params: AdmitParams
    cap: int
    """The client's cap on one answer, or 0."""
    choices: int
    reasons: bool
    """The request asks the model to reason."""

    @property
    def assumed_tier(self) -> str:
        """The tier to charge if the reply names none. Asking for a cheap one is not enough."""
        tier = self.params.get("service_tier") or ""
        return tier if not tier or tier in _DEARER_TIERS else "default"

    def write_cap(self, data: dict[str, Any], fitted: int | None) -> None:
        """Put the client's cap, or else the one that was fitted, where the provider obeys it."""
        cap = self.cap or fitted
        if not cap or not self.route.caps:
            return
        if not self.cap and self.route in (MESSAGES, COMPLETIONS) and data.get("max_tokens") == 0:
            # Here a zero asks for no output, though some servers take it for no cap.
            cap = 1
        data.update({name: cap for name in _CAPS if data.get(name) == 0})
        if not any(data.get(name) for name in self.route.caps):
            data[self.route.caps[0]] = cap

    def hold_cap(
        self, arguments: dict[str, Any], fitted: int | None, deployment: Mapping[str, Any]
    ) -> None:
        """Keep a try within its cap. A fitted one must not lift the deployment's own."""
        own = [cap for name in _CAPS if type(cap := deployment.get(name)) is int and cap > 0]
        if most := self.cap or (fitted and min([fitted, *own])):
            for name in _CAPS:
                if type(arguments.get(name)) is int:
                    arguments[name] = min(arguments[name], most)


def read_request(
    route: Route, data: Mapping[str, Any], caller: Caller, settings: Settings, tokenizer: Tokenizer
) -> Request:
    """Work out the most that a request may use, or raise a Refusal."""
    check_fields(data, settings.allowed_fields)
    model = data.get("model")
    if not isinstance(model, str) or not model:
        raise bad_field("model", "is required, in a body whose Content-Type is application/json")
    if "," in model:
        # LiteLLM would ask each model of a list.
        raise bad_field("model", "must name one model, without a comma")
    if not isinstance(data.get("stream"), bool | None):
        raise bad_field("stream", "must be true or false")
    cap = max(_whole_number(data, name) for name in _CAPS) if route.caps else 0
    choices = max(_whole_number(data, "n"), _whole_number(data, "best_of"), 1) * _prompts(data)
    if choices > _MAX_CHOICES:
        raise bad_field("n", f"times the number of prompts must be at most {_MAX_CHOICES}")
    estimate = estimate_input(data, tokenizer)
    params = AdmitParams(
        group=caller.group,
        user_id=caller.user,
        end_user=caller.end_user,
        client_ip=_address(data.get(route.metadata)),
        model=model,
        input_tokens=estimate.tokens,
        service_tier=_tier(data),
        lease_seconds=settings.lease_seconds,
    )
    if route.caps and not cap:
        params["fit_output"], params["choices"] = True, choices
    else:
        params["max_output_tokens"] = min(cap * choices, MAX_COUNT)
    if route.caps:
        params["extras"] = Extras(
            # OpenAI writes to its cache unasked, and LiteLLM can be set to ask the others.
            cache_write=True,
            cache_write_1h=estimate.cache_write_1h,
            audio_input=estimate.audio,
            audio_output=bool(data.get("audio")),
            uses=_uses(data),
        )
    reasons = any(_asks_for_reasoning(data.get(name)) for name in _REASONING)
    return Request(route, params, cap, choices, reasons)


def _whole_number(fields: Mapping[str, Any], name: str, most: int = MAX_COUNT) -> int:
    value = fields.get(name)
    if value is None:
        return 0
    if type(value) not in (int, float) or not 0 <= value <= most or value % 1:
        raise bad_field(name, f"must be a whole number from 0 to {most}")
    return int(value)


def _prompts(data: Mapping[str, Any]) -> int:
    """Count the prompts of a completion. A list holds several, unless it is of token ids."""
    prompt = data.get("prompt")
    listed = prompt if isinstance(prompt, list) else ()
    return max(sum(not isinstance(item, int) for item in listed), 1)


def _tier(data: Mapping[str, Any]) -> str:
    asked = data.get("service_tier") or ""
    if not isinstance(asked, str):
        raise bad_field("service_tier", "must be a string")
    return "fast" if data.get("speed") == "fast" else tier_name(asked)


def _uses(data: Mapping[str, Any]) -> dict[str, int]:
    """Return the most times that each paid tool may run, or a usual count if nothing bounds it."""
    uses = {} if data.get("web_search_options") is None else {"web_search": _USUAL_USES}
    tools = data.get("tools")
    for tool in tools if isinstance(tools, list) else ():
        for fee in _PAID_TOOLS:
            if text(tool, _TYPE).startswith(fee):
                bound = _whole_number(tool, "max_uses", _MAX_USES)
                bound = bound or _whole_number(data, "max_tool_calls", _MAX_USES)
                uses[fee] = min(uses.get(fee, 0) + (bound or _USUAL_USES), _MAX_USES)
    return uses


def _asks_for_reasoning(value: object) -> bool:
    return (
        bool(value) and "none" not in (value, at(value, _EFFORT)) and at(value, _TYPE) != "disabled"
    )


def _address(metadata: object) -> str | None:
    """Return the client's address. Of a forwarded list, only the last is not the client's word."""
    try:
        return str(ipaddress.ip_address(text(metadata, _ADDRESS).rpartition(",")[2].strip()))
    except ValueError:
        return None
