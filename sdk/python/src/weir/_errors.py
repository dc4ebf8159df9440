"""The three ways in which a call fails, and how RPC errors map to them."""

from decimal import Decimal

from connectrpc.code import Code
from connectrpc.errors import ConnectError

from .gen.weir.v1.admission_pb import Denial
from .gen.weir.v1.admission_service_pb import ItemError
from .gen.weir.v1.error_pb import ErrorDetail

# Code lists its members in the order of their gRPC numbers.
_CODES_BY_NUMBER = dict(enumerate(Code, start=1))
_OUTAGES = (Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.CANCELED)


class WeirError(Exception):
    """The base of `DeniedError`, `OutageError` and `RejectedError`."""


class DeniedError(WeirError):
    """Weir decided that the request may not run, and took nothing.

    `status`, `headers` and `body` are the HTTP response to relay to the request's sender.
    `layer`, `scope_id` and `counter` name the full limit, and are empty unless `status` is 429.
    `limit` and `remaining` are in dollars, as a `Decimal`, for a budget. `retry_after` is in
    seconds, and None if a request of this size will never fit. `held_by_reservations` says that a
    budget or quota would have room but for calls that are still running.
    """

    def __init__(self, denial: Denial) -> None:
        super().__init__(denial)
        self.status = denial.status
        self.headers = dict(denial.headers)
        self.body = denial.body
        self.type = denial.type
        self.code = denial.code
        self.message = denial.message
        self.layer = denial.layer
        self.scope_id = denial.scope_id
        self.counter = denial.counter
        self.limit = Decimal(denial.limit_usd) if denial.limit_usd else denial.limit
        self.remaining = Decimal(denial.remaining_usd) if denial.remaining_usd else denial.remaining
        self.held_by_reservations = denial.held_by_reservations
        timed = denial.has_field("retry_after_ms")
        self.retry_after = denial.retry_after_ms / 1000 if timed else None

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class OutageError(WeirError):
    """Weir or one of its stores gave no answer in time, despite retries."""


class RejectedError(WeirError):
    """Weir refused the call itself, as for a bad workspace token or argument.

    `rpc_code` is a Connect code, such as "unauthenticated". `code` is Weir's name for the cause,
    such as "invalid_token", and `param` is the bad field. Either may be empty.
    """

    def __init__(self, rpc_code: str, message: str, code: str = "", param: str = "") -> None:
        super().__init__(rpc_code, message, code, param)
        self.rpc_code = rpc_code
        self.message = message
        self.code = code
        self.param = param

    def __str__(self) -> str:
        return f"{self.rpc_code}: {self.message}"


def invalid_argument(param: str, message: str) -> RejectedError:
    return RejectedError(Code.INVALID_ARGUMENT.value, message, param=param)


def from_rpc_error(error: ConnectError) -> WeirError:
    details = (detail.value(ErrorDetail) for detail in error.details)
    detail = next((d for d in details if d is not None), None)
    if detail is not None:
        return _classify(error.code, detail)
    # Connect calls a reply from something else, such as a load balancer's error page, unknown.
    code = Code.UNAVAILABLE if error.code is Code.UNKNOWN else error.code
    return _classify(code, ErrorDetail(message=error.message))


def from_item_error(error: ItemError) -> WeirError:
    code = _CODES_BY_NUMBER.get(error.rpc_code, Code.UNKNOWN)
    return _classify(code, error.detail or ErrorDetail())


def _classify(code: Code, detail: ErrorDetail) -> WeirError:
    if code in _OUTAGES:
        return OutageError(f"Weir is unavailable: {detail.message}")
    return RejectedError(code.value, detail.message, detail.code, detail.param)
