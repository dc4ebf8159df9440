"""Building requests, and checking each one alone so that it cannot fail a whole batch."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from decimal import Decimal
from typing import Any

from protobuf import Message
from protobuf.wkt import Struct

from ._admission import AdmitParams
from ._errors import invalid_argument
from ._usage import PromptUsage, Usage
from .gen.weir.v1 import admission_pb
from .gen.weir.v1.admission_service_pb import AdmitRequest, Extras, SettleRequest

_MAX_REQUEST_BYTES = 64 * 1024
_ENCODING_ERRORS = (TypeError, ValueError, OverflowError, RecursionError)


def checked_size(request: Message[Any]) -> int:
    """Return the request's size on the wire, or raise a RejectedError that names its bad field."""
    try:
        size = len(request.to_binary())
    except _ENCODING_ERRORS:
        size = None
    if size is not None and size <= _MAX_REQUEST_BYTES:
        return size

    sizes: dict[str, int] = {}
    for field in request:
        alone = type(request)()
        try:
            setattr(alone, field.local_name, getattr(request, field.local_name))
            sizes[field.name] = len(alone.to_binary())
        except _ENCODING_ERRORS as error:
            # A UnicodeError holds the text, which may be a key.
            reason = "it is not valid Unicode" if isinstance(error, UnicodeError) else error
            raise invalid_argument(field.name, f"{field.name} is invalid: {reason}.") from None
    largest = max(sizes, key=sizes.__getitem__)
    raise invalid_argument(largest, f"{largest} takes the request past its limit of 64 KiB.")


def admit_request(params: AdmitParams) -> AdmitRequest:
    """Build the request. A parameter of None leaves its field unset."""
    fields: dict[str, Any] = {**params}
    if (extras := fields.get("extras")) is not None:
        try:
            fields["extras"] = Extras(**{**extras, "uses": dict(extras.get("uses") or {})})
        except (*_ENCODING_ERRORS, AttributeError) as error:
            raise invalid_argument("extras", f"extras is invalid: {error}.") from None
    return AdmitRequest(**fields)


def settle_request(
    reservation: str,
    usage: Usage,
    metadata: Mapping[str, Any] | None,
    cost_usd: str | Decimal | None,
    model: str | None,
) -> SettleRequest:
    if not isinstance(usage, Usage):
        raise invalid_argument("usage", f"usage must be a weir.Usage, not {type(usage).__name__}.")
    if not isinstance(usage.uses, Mapping):
        raise invalid_argument("usage.uses", "usage.uses must map the names of fees to counts.")
    if not isinstance(usage.prompts, Sequence) or not all(
        isinstance(prompt, PromptUsage) for prompt in usage.prompts
    ):
        raise invalid_argument("usage.prompts", "usage.prompts must be a list of weir.PromptUsage.")
    if isinstance(cost_usd, Decimal):
        cost_usd = format(cost_usd, "f")
    if not isinstance(cost_usd, str | None):
        raise invalid_argument("cost_usd", "cost_usd must be a str or a Decimal, to be exact.")
    try:
        struct = Struct.from_python(metadata) if metadata else None
    except (*_ENCODING_ERRORS, AttributeError) as error:
        raise invalid_argument("metadata", f"metadata is not a JSON object: {error}.") from None
    counts = admission_pb.Usage(
        input_tokens=usage.input_tokens,
        output_tokens=usage.output_tokens,
        cached_input_tokens=usage.cached_input_tokens,
        cache_write_tokens=usage.cache_write_tokens,
        cache_write_1h_tokens=usage.cache_write_1h_tokens,
        audio_input_tokens=usage.audio_input_tokens,
        audio_output_tokens=usage.audio_output_tokens,
        reasoning_tokens=usage.reasoning_tokens,
        service_tier=usage.service_tier,
        uses=dict(usage.uses),
        prompts=[admission_pb.PromptUsage(**asdict(prompt)) for prompt in usage.prompts],
    )
    return SettleRequest(
        reservation=reservation, usage=counts, metadata=struct, cost_usd=cost_usd, model=model or ""
    )
