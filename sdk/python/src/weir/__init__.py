"""The Python client of Weir, which decides whether an LLM request may run.

`Client` and `AsyncClient` have the same methods. The messages of every service are in
`weir.gen.weir.v1`.
"""

from ._admission import Admission, AdmitParams, Call, Extras
from ._async import AsyncClient
from ._errors import DeniedError, OutageError, RejectedError, WeirError
from ._growth import AsyncCall, SyncCall
from ._pages import apaginate, paginate
from ._reader import read_usage
from ._settler import LostSettle
from ._sync import Client
from ._usage import PromptUsage, Usage
from ._webhooks import verify_webhook

__all__ = [
    "Admission",
    "AdmitParams",
    "AsyncCall",
    "AsyncClient",
    "Call",
    "Client",
    "DeniedError",
    "Extras",
    "LostSettle",
    "OutageError",
    "PromptUsage",
    "RejectedError",
    "SyncCall",
    "Usage",
    "WeirError",
    "apaginate",
    "paginate",
    "read_usage",
    "verify_webhook",
]
