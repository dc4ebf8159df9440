"""What the callback refuses, and what the client is told."""

import json
import logging
import re
from collections.abc import Collection, Mapping
from typing import Any

from .._errors import DeniedError, RejectedError, WeirError

_log = logging.getLogger("weir")

_ERROR_TYPES = {400: "invalid_request_error", 403: "permission_error"}

# These are the proxy's, without those that LiteLLM sets or guards itself.
_OVERRIDES = {
    "it can choose another model or server": """
        models fallbacks context_window_fallbacks content_policy_fallbacks
        context_window_fallback_dict router_settings_override user_config model_list
        model_alias_map silent_model model_id deployment_id custom_llm_provider
        litellm_credential_name route preset plugins provider provider_options compound_custom
        lora lora_path
    """,
    "it can lift the output cap": """
        extra_body additional_drop_params n_predict num_predict max_new_tokens max_gen_len
        max_tokens_to_sample options parameters sampling_params generation_config inference_config
        additional_model_request_fields
    """,
    "it can run the model several times": """
        n_cmpl candidate_count num_generations num_return_sequences fastest_response multi_agent
        stop_server_tools_when
    """,
    "it has a price that cannot be reserved": """
        inference_geo performance_config search_parameters enable_search enable_code_interpreter
    """,
    "its usage cannot be metered": "background deferred",
}
# LiteLLM hands a field that it does not know to the provider, which may take it for one of these.
_METERED_FIELDS = "max_tokens max_completion_tokens max_output_tokens best_of service_tier"
# The call types that run no model: they read, cancel or delete something, or serve MCP.
_FREE_CALLS = re.compile(
    r"a?(get|list|retrieve|cancel|delete)_.*|.*_(retrieve|list|status|delete)"
    r"|.*(file|video)_content|.*mcp.*"
)


class Refusal(Exception):
    """An HTTP error, with `error` in OpenAI's form."""

    def __init__(
        self, status: int, error: dict[str, Any], headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(error["message"])
        self.status = status
        self.error = error
        self.headers = headers or {}


def refusal(status: int, code: str, message: str, param: str | None = None) -> Refusal:
    kind = _ERROR_TYPES.get(status, "api_error")
    return Refusal(status, {"type": kind, "code": code, "message": message, "param": param})


def bad_field(name: str, problem: str) -> Refusal:
    return refusal(400, "invalid_argument", f"{name} {problem}.", name)


def refusal_for(error: WeirError) -> Refusal:
    """Decide what the client is told. What is the operator's to mend goes only to the log."""
    if isinstance(error, DeniedError):
        headers = {name.lower(): value for name, value in error.headers.items()}
        headers.pop("content-type", None)
        return Refusal(error.status, json.loads(error.body)["error"], headers)
    if isinstance(error, RejectedError) and error.rpc_code == "invalid_argument":
        return refusal(400, "invalid_argument", error.message, error.param)
    _log.error("Weir did not decide a request: %s", error)
    if isinstance(error, RejectedError):
        return refusal(500, "internal", "Internal error.")
    return refusal(503, "unavailable", "The rate limiter did not answer; try again.")


def check_unmetered_call(call_type: str, allowed: Collection[str]) -> None:
    if not ("*" in allowed or call_type in allowed or _FREE_CALLS.fullmatch(call_type)):
        message = f"Weir cannot meter {call_type}, and WEIR_LITELLM_ALLOW_CALLS does not list it."
        raise refusal(403, "not_metered", message)


def _folded(name: str) -> str:
    return name.replace("_", "").replace("-", "").casefold()


_REASONS = {_folded(name): why for why, names in _OVERRIDES.items() for name in names.split()}
_SPELLINGS = {_folded(name): name for name in _METERED_FIELDS.split()}


def check_fields(data: Mapping[str, Any], allowed: Collection[str]) -> None:
    """Refuse what could make LiteLLM or the provider serve more than was admitted."""
    for name, value in data.items():
        folded = _folded(name)
        if _SPELLINGS.get(folded, name) != name:
            raise bad_field(name[:64], f"must be spelt {_SPELLINGS[folded]}")
        reason = _REASONS.get(folded)
        if reason and name not in allowed and not _is_harmless(name, value, data):
            raise bad_field(name[:64], f"is not supported, because {reason}")


def _is_harmless(name: str, value: object, data: Mapping[str, Any]) -> bool:
    if name == "router_settings_override" and "_router_weights" in data:
        # LiteLLM wrote both from the key or the team. It drops a client's `_router_weights`.
        return True
    if name == "inference_geo" and value == "global":
        return True
    if name == "extra_body" and isinstance(value, dict):
        return value.keys() <= {"google"}
    return value is False or value in (None, "", [], {})
