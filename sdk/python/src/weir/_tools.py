"""Counting the uses of tools that a provider charges for."""

from collections import Counter
from collections.abc import Sequence

from ._paths import CountTable, at, items, path_of, paths_of, text

# Far above any real count. It keeps a wild one from costing more than Settle takes.
_MAX_USES = 10_000
# Where in a holder a provider states how often a paid tool was used.
_FEES = {
    "web_search": paths_of("""
        usage.server_tool_use.web_search_requests usage.server_tool_use_details.web_search_requests
        usage.prompt_tokens_details.web_search_requests
        usage.server_side_tool_usage_details.web_search_calls usage.x_tools.web_search.count
        usage.plugins.search.count usage.connectors.web_search
        usage.grounding_tool_count.type=google_search.count tool_usage.web_search.num_requests
        response_metadata.usage.server_tool_use.web_search_requests
        usage.raw.server_tool_use.web_search_requests
    """),
    "web_fetch": paths_of("""
        usage.server_tool_use.web_fetch_requests usage.raw.server_tool_use.web_fetch_requests
    """),
    "x_search": paths_of("usage.server_side_tool_usage_details.x_search_calls"),
    "file_search": paths_of("usage.server_side_tool_usage_details.file_search_calls"),
    "code_interpreter": paths_of("""
        usage.server_side_tool_usage_details.code_interpreter_calls
        usage.x_tools.code_interpreter.count usage.connectors.code_interpreter
    """),
    "image_generation": paths_of("usage.connectors.image_generation"),
}
_FEE_TABLE = CountTable.of(_FEES)
_ID, _TYPE, _STATUS, _ACTION = paths_of("id type status action.type")
_OUTPUT, _ITEM, _CANDIDATES, _VERSION = paths_of("output item candidates model_version")
_QUERIES = path_of("grounding_metadata.web_search_queries")
# The fields of Vercel's steps and their parts.
_STEPS, _CONTENT, _MODEL_ID = paths_of("steps content response.model_id")
_EXECUTED, _CALL_ID, _RESULT_ACTION = paths_of("provider_executed tool_call_id output.action.type")
_GOOGLE = paths_of("provider_metadata.google provider_metadata.vertex")
TOOL_PATHS = (
    _OUTPUT,
    _ITEM,
    _CANDIDATES,
    _STEPS,
    *_GOOGLE,
    *(path for paths in _FEES.values() for path in paths),
)


class ToolTally:
    """A stream shows an item as it ends and again in the final reply, so they are counted apart."""

    __slots__ = ("_listed", "_seen", "_stated", "_steps", "_streamed")

    def __init__(self) -> None:
        self._stated = dict.fromkeys(_FEES, 0)
        self._listed: dict[str, int] = {}
        self._streamed: dict[str, int] = {}
        self._seen: set[tuple[str, str]] = set()
        # The sum of the uses of Vercel's steps.
        self._steps: Counter[str] = Counter()

    def read(self, holder: object) -> None:
        self._read_own(holder)
        if text(holder, _TYPE) == "finish-step":
            self._steps.update(self._of_step(holder, ()))
        elif steps := items(holder, _STEPS):
            each = (Counter(self._of_step(step, items(step, _CONTENT))) for step in steps)
            self._steps |= sum(each, Counter[str]())

    @classmethod
    def _of_step(cls, step: object, parts: Sequence[object]) -> dict[str, int]:
        """Count the uses of one of Vercel's steps, each of which is a request to the provider."""
        tally = cls()
        tally._read_own(step)
        for part in parts:
            tally._read_result(part)
        for path in _GOOGLE:
            tally._read_queries(at(step, path), text(step, _MODEL_ID))
        return tally.uses()

    def _read_own(self, holder: object) -> None:
        _FEE_TABLE.raise_counts(self._stated, holder)
        if output := items(holder, _OUTPUT):
            for fee, listed in Counter(map(_fee_of, output)).items():
                self._listed[fee] = max(self._listed.get(fee, 0), listed)
        if text(holder, _TYPE) == "response.output_item.done":
            item = at(holder, _ITEM)
            self._once(_fee_of(item), text(item, _ID))
        self._read_result(holder)
        for candidate in items(holder, _CANDIDATES):
            self._read_queries(candidate, text(holder, _VERSION))

    def _read_result(self, part: object) -> None:
        """Count a search of OpenAI's, in the form that Vercel gives it."""
        is_result = at(part, _EXECUTED) is True and text(part, _TYPE) == "tool-result"
        if is_result and text(part, _RESULT_ACTION) == "search":
            self._once("web_search", text(part, _CALL_ID))

    def _read_queries(self, candidate: object, model: str) -> None:
        """Count Gemini's searches."""
        for query in items(candidate, _QUERIES):
            if isinstance(query, str) and query:
                # These models charge for a grounded prompt, and later ones for each query.
                self._once("web_search", "prompt" if model.startswith("gemini-2") else query)

    def uses(self) -> dict[str, int]:
        """Prefer the provider's own count, which is what it bills."""
        uses = {}
        for fee, stated in self._stated.items():
            own = stated or max(self._listed.get(fee, 0), self._streamed.get(fee, 0))
            if used := max(own, self._steps.get(fee, 0)):
                uses[fee] = min(used, _MAX_USES)
        return uses

    def _once(self, fee: str, use_id: str) -> None:
        """Count a use, unless it has an id that was seen before."""
        if fee and (not use_id or (fee, use_id) not in self._seen):
            self._seen.add((fee, use_id))
            self._streamed[fee] = self._streamed.get(fee, 0) + 1


def _fee_of(item: object) -> str:
    """Name the fee for an output item of OpenAI's responses, if it has one."""
    fee, _, ending = text(item, _TYPE).rpartition("_")
    if ending != "call" or fee not in _FEES or text(item, _STATUS) == "failed":
        return ""
    # Reading a page that a search found is free.
    return "" if text(item, _ACTION) in ("open_page", "find_in_page") else fee
