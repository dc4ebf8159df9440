"""Finding values in a reply, whether it is made of dicts or of a package's objects."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

MAX_COUNT = 2**31 - 1
ABSENT = -1
"""Stands for a count that is missing, negative or not a number."""


class Step(NamedTuple):
    names: tuple[str, str, str]
    """A field's name in snake_case, camelCase and PascalCase."""
    equals: str
    """If set, picks the first item of a list whose field has this text."""


Path = tuple[Step, ...]


def path_of(steps: str) -> Path:
    """Read steps joined by dots: a field's name, 0 for a list's first item, or field=text."""
    path = []
    for step in steps.split("."):
        name, _, equals = step.partition("=")
        pascal = "".join(word[0].upper() + word[1:] for word in name.split("_"))
        path.append(Step((name, name[0] + pascal[1:], pascal), equals))
    return tuple(path)


def paths_of(paths: str) -> tuple[Path, ...]:
    return tuple(map(path_of, paths.split()))


def at(value: object, path: Path) -> object:
    for names, equals in path:
        if value is None:
            break
        if equals:
            value = next((item for item in _list(value) if _field(item, names) == equals), None)
        elif names[0] == "0":
            value = next(iter(_list(value)), None)
        else:
            value = _field(value, names)
    return value


def text(value: object, path: Path) -> str:
    found = at(value, path)
    return found if isinstance(found, str) else ""


def items(value: object, path: Path) -> Sequence[object]:
    return _list(at(value, path))


def count(value: object, paths: tuple[Path, ...]) -> int:
    """Return the largest number at any of the paths, rounded up and cut to what Settle takes."""
    return max(_as_count(at(value, path)) for path in paths)


class CountTable:
    """The paths of several kinds of count, as a tree. Reading follows only a reply's own fields."""

    __slots__ = ("_branches", "_by_name", "_kinds")

    def __init__(self, paths: Iterable[tuple[str, Path]]) -> None:
        self._kinds: list[str] = []
        onward: dict[Step, list[tuple[str, Path]]] = {}
        for kind, path in paths:
            if path:
                onward.setdefault(path[0], []).append((kind, path[1:]))
            else:
                self._kinds.append(kind)
        self._branches: list[tuple[Path, CountTable]] = [
            ((step,), CountTable(rest)) for step, rest in onward.items()
        ]
        self._by_name: dict[str, list[tuple[Path, CountTable]]] = {}
        for branch in self._branches:
            for name in set(branch[0][0].names):
                self._by_name.setdefault(name, []).append(branch)

    @classmethod
    def of(cls, paths: Mapping[str, tuple[Path, ...]]) -> "CountTable":
        return cls((kind, path) for kind, each in paths.items() for path in each)

    def raise_counts(self, counts: dict[str, int], value: object) -> None:
        """Raise each kind in `counts` to what `count` finds at its paths."""
        for kind in self._kinds:
            counts[kind] = max(counts[kind], _as_count(value))
        if not self._branches:
            return
        branches = self._branches
        if isinstance(value := plain(value), dict):
            branches = [branch for name in value for branch in self._by_name.get(name, ())]
        for step, table in branches:
            if (found := at(value, step)) is not None:
                table.raise_counts(counts, found)


def first_names(paths: Iterable[Path]) -> frozenset[str]:
    return frozenset(name for path in paths for name in path[0].names)


def may_have(value: object, names: frozenset[str]) -> bool:
    """Say at a glance whether any of the fields may be set. Most events of a stream have none."""
    if not isinstance(value, dict):
        return value is not None
    return any(value[name] is not None for name in names.intersection(value))


def plain(value: Any) -> object:
    """Return a pydantic model's fields as a dict, since a model is slow to miss an attribute."""
    if hasattr(type(value), "__pydantic_fields_set__"):
        return {**value.__dict__, **(value.__pydantic_extra__ or {})}
    return value


def _as_count(found: object) -> int:
    if isinstance(found, int | float) and not isinstance(found, bool) and found >= 0:
        return math.ceil(min(found, MAX_COUNT))
    return ABSENT


def _list(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else ()


def _field(value: object, names: tuple[str, str, str]) -> object:
    if isinstance(value, dict) or isinstance(value := plain(value), Mapping):
        for name in names:
            if (found := value.get(name)) is not None:
                return found
        return None
    try:
        return getattr(value, names[0], None)
    except Exception:
        # A package's property may raise for what a reply lacks.
        return None
