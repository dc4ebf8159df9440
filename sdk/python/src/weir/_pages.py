"""Iterators over the pages of any list RPC."""

import copy
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from .gen.weir.v1.pagination_pb import Pagination

Item = TypeVar("Item")
Item_co = TypeVar("Item_co", covariant=True)


class _PageRequest(Protocol):
    cursor: str


class _Page(Protocol[Item_co]):
    @property
    def items(self) -> Sequence[Item_co]: ...
    @property
    def pagination(self) -> Pagination | None: ...


Request = TypeVar("Request", bound=_PageRequest)


def paginate(method: Callable[[Request], _Page[Item]], request: Request) -> Iterator[Item]:
    """Yield every item of a list RPC, fetching each page when it is reached.

    For example: `paginate(client.groups.list_groups, ListGroupsRequest())`.
    """
    following: Request | None = request
    while following is not None:
        page = method(following)
        yield from page.items
        following = _after(page, request)


async def apaginate(
    method: Callable[[Request], Awaitable[_Page[Item]]], request: Request
) -> AsyncIterator[Item]:
    """Do as `paginate` does, for a service of an `AsyncClient`."""
    following: Request | None = request
    while following is not None:
        page = await method(following)
        for item in page.items:
            yield item
        following = _after(page, request)


def _after(page: _Page[object], request: Request) -> Request | None:
    if page.pagination is None or not page.pagination.has_more:
        return None
    following = copy.copy(request)
    following.cursor = page.pagination.cursor
    return following
