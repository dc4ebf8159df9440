"""The callback's environment variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

_PREFIX = "WEIR_LITELLM_"
_NAMES = (
    "DEFAULT_GROUP",
    "FAIL_OPEN",
    "TIMEOUT_SECONDS",
    "LEASE_SECONDS",
    "ALLOW_CALLS",
    "ALLOW_FIELDS",
)
_SWITCH = {"true": True, "1": True, "false": False, "0": False, "": False}
_DAY = 86_400


@dataclass(frozen=True, slots=True)
class Settings:
    default_group: str = ""
    """The group of keys that have no team. Without one they are refused."""
    fail_open: bool = False
    timeout: float = 5
    lease_seconds: int = 300
    allowed_calls: frozenset[str] = frozenset()
    """LiteLLM's call types that pass although they cannot be metered, or "*"."""
    allowed_fields: frozenset[str] = frozenset()
    """Fields of a request that pass although they could get past a limit."""

    @classmethod
    def read(cls, environment: Mapping[str, str]) -> Self:
        """Raise a ValueError that names any variable which is wrong or misspelt."""
        given = {
            name.removeprefix(_PREFIX): value.strip()
            for name, value in environment.items()
            if name.startswith(_PREFIX)
        }
        if unknown := sorted(given.keys() - _NAMES):
            known = ", ".join(_PREFIX + name for name in _NAMES)
            raise ValueError(f"{_PREFIX}{unknown[0]} is not a setting. The settings are {known}.")
        fail_open = _SWITCH.get(given.get("FAIL_OPEN", "").lower())
        if fail_open is None:
            raise ValueError(f"{_PREFIX}FAIL_OPEN must be true or false.")
        return cls(
            default_group=given.get("DEFAULT_GROUP", ""),
            fail_open=fail_open,
            timeout=_seconds(given, "TIMEOUT_SECONDS", 5),
            lease_seconds=math.ceil(_seconds(given, "LEASE_SECONDS", 300)),
            allowed_calls=frozenset(given.get("ALLOW_CALLS", "").replace(",", " ").split()),
            allowed_fields=frozenset(given.get("ALLOW_FIELDS", "").replace(",", " ").split()),
        )


def _seconds(given: Mapping[str, str], name: str, default: float) -> float:
    try:
        seconds = float(given.get(name) or default)
    except ValueError:
        seconds = 0
    if not 0 < seconds <= _DAY:
        raise ValueError(f"{_PREFIX}{name} must be a number above 0, and at most {_DAY}.")
    return seconds
