"""Weir as a callback of LiteLLM's proxy. docs/litellm.md is the guide.

litellm_settings:
  callbacks: [weir.litellm.callback]
"""

import functools
import os

from ._settings import Settings


@functools.cache
def _make_callback() -> object:
    settings = Settings.read(os.environ)
    from ._callback import WeirCallback

    return WeirCallback(settings)


def __getattr__(name: str) -> object:
    """Make `callback` when it is first asked for, so that only LiteLLM's process needs LiteLLM."""
    if name != "callback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _make_callback()
