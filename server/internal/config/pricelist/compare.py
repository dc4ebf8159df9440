"""Compares Weir's costs with those of LiteLLM's calculator, on every chat and responses entry of the
list that the installed litellm ships. It needs `weir` on PATH, and WEIR_URL and WEIR_TOKEN set for a
workspace that may be thrown away. It writes each difference to standard output, as a line of JSON,
and the totals to standard error.
"""

import json
import os
import re
import subprocess
import sys
import urllib.request
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# These keep litellm from fetching anything when it is imported.
for switch in ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "BLOG_POSTS", "POLICY_TEMPLATES", "AUTOROUTER_PRESETS"):
    os.environ[f"LITELLM_LOCAL_{switch}"] = "True"

import litellm
from litellm.litellm_core_utils.llm_cost_calc.utils import generic_cost_per_token
from litellm.types.utils import CacheCreationTokenDetails, PromptTokensDetailsWrapper, Usage

TOLERANCE = 1e-6
OUTPUT_TOKENS = 1_357
Json = dict[str, Any]


@dataclass
class Case:
    kind: str
    input: int
    tier: str = ""
    read: int = 0
    written: int = 0
    written_1h: int = 0


@dataclass
class Result:
    entry: str
    kind: str
    imported: bool
    # These say whether Weir agrees with each of LiteLLM's calculators.
    public: bool
    general: bool


def cases(entry: Json) -> Iterator[Case]:
    """Yields the usages that an entry is tried with. Kinds with a "+" combine several features."""
    thresholds = {int(n) * 1000 for name in entry for n in re.findall(r"_above_(\d+)k_tokens", name)}
    thresholds |= {int(item["range"][0]) for item in entry.get("tiered_pricing", []) if item["range"][0]}
    longest = max([300_000, *thresholds]) + 12_345
    tiers = {"priority", "flex"} | {tier for tier in ("batch", "balanced", "ultrafast") if any(f"_{tier}" in name for name in entry)}
    cache = {"read": 9_000, "written": 5_000, "written_1h": 2_000}

    yield Case("plain", 24_680)
    yield Case("cached", 24_680, read=9_000)
    yield Case("cached", 24_680, read=9_000, written=5_000)
    yield Case("cached", 24_680, "", **cache)
    for tokens in sorted({longest} | {threshold + step for threshold in thresholds for step in (0, 1)}):
        yield Case("long", tokens)
    yield Case("long+cached", longest, "", **cache)
    for tier in sorted(tiers):
        yield Case("tiered", 24_680, tier)
        yield Case("tiered+long", longest, tier)
        yield Case("tiered+cached", 24_680, tier, **cache)


def usage_of(case: Case) -> Usage:
    split = CacheCreationTokenDetails(ephemeral_5m_input_tokens=case.written - case.written_1h, ephemeral_1h_input_tokens=case.written_1h)
    details = PromptTokensDetailsWrapper(cached_tokens=case.read, cache_creation_tokens=case.written, cache_creation_token_details=split if case.written else None)
    return Usage(prompt_tokens=case.input, completion_tokens=OUTPUT_TOKENS, total_tokens=case.input + OUTPUT_TOKENS, prompt_tokens_details=details)


def provider_of(entry: Json) -> str:
    return re.sub(r"^(vertex_ai)-.*|^(bedrock)_converse$", r"\1\2", entry["litellm_provider"])


def litellm_cost(name: str, entry: Json, case: Case) -> float:
    """Asks LiteLLM's public calculator, which finds the entry by name and has special code for some providers."""
    how: Json = {"call_type": "retrieve_batch"} if case.tier == "batch" else {"service_tier": case.tier or None}
    return sum(litellm.cost_per_token(name, case.input, OUTPUT_TOKENS, custom_llm_provider=provider_of(entry), usage_object=usage_of(case), **how))


def general_cost(name: str, entry: Json, case: Case) -> float:
    """Gives this very entry to the general calculator that most providers' code ends in."""
    if case.tier == "batch":
        return litellm_cost(name, entry, case)
    return sum(generic_cost_per_token(name, usage_of(case), provider_of(entry), case.tier or None, model_info=entry))


def weir(*args: str) -> Any:
    return json.loads(subprocess.run(["weir", *args, "--json"], check=True, stdout=subprocess.PIPE).stdout)


def call(method: str, requests: list[Json]) -> list[Json]:
    headers = {"Authorization": "Bearer " + os.environ["WEIR_TOKEN"], "Content-Type": "application/json"}
    request = urllib.request.Request(f"{os.environ['WEIR_URL']}/weir.v1.AdmissionService/{method}", json.dumps({"requests": requests}).encode(), headers)
    with urllib.request.urlopen(request) as reply:
        return [result["response"] for result in json.load(reply)["results"]]


def weir_costs(key: str, trials: list[tuple[str, Case]]) -> Iterator[float]:
    for start in range(0, len(trials), 500):
        batch = trials[start : start + 500]
        admitted = call("BatchAdmit", [{"api_key": key, "model": name, "input_tokens": c.input, "service_tier": c.tier} for name, c in batch])
        usages = [
            {"input_tokens": c.input, "output_tokens": OUTPUT_TOKENS, "cached_input_tokens": c.read, "cache_write_tokens": c.written, "cache_write_1h_tokens": c.written_1h}
            for _, c in batch
        ]
        for settled in call("BatchSettle", [{"reservation": a["reservation"], "usage": usage} for a, usage in zip(admitted, usages, strict=True)]):
            yield float(settled["costUsd"])


def report(label: str, results: list[Result]) -> None:
    """Writes how many requests agree, and how many entries agree on every one of theirs."""
    tried = [result for result in results if result.imported]
    everyone, imported = len({result.entry for result in results}), len({result.entry for result in tried})
    public = imported - len({result.entry for result in tried if not result.public})
    general = imported - len({result.entry for result in tried if not result.general})
    print(
        f"{label:14} {sum(result.public for result in tried) / len(tried):.1%} of {len(tried)} requests; {public} entries, {public / imported:.1%} of those imported "
        f"and {public / everyone:.1%} of all; with the general calculator {general}, {general / imported:.1%}",
        file=sys.stderr,
    )


def main() -> None:
    litellm.suppress_debug_info = True
    path = Path(litellm.__file__).with_name("model_prices_and_context_window_backup.json")
    entries = {name: entry for name, entry in json.loads(path.read_text()).items() if entry.get("mode") in ("chat", "responses")}
    notes = weir("prices", "import", str(path))["notes"]
    skipped = {note["slug"]: note["detail"] for note in notes if note["kind"] == "skipped" and note["slug"] in entries}
    weir("groups", "create", "comparison", "--model", "*")
    key = weir("keys", "create", "comparison")["api_key"]

    trials = [(name, case) for name, entry in entries.items() for case in cases(entry)]
    results = []
    for (name, case), ours in zip(trials, weir_costs(key, trials), strict=True):
        public, general = litellm_cost(name, entries[name], case), general_cost(name, entries[name], case)
        results.append(Result(name, case.kind, name not in skipped, abs(ours - public) <= TOLERANCE, abs(ours - general) <= TOLERANCE))
        if not results[-1].public:
            print(json.dumps({"entry": name, **vars(case), "weir": ours, "litellm": public, "general": general, "skipped": skipped.get(name)}))

    print(f"{len(entries)} entries, {len(trials)} requests. Not imported: {dict(Counter(skipped.values()))}", file=sys.stderr)
    for kind in sorted({result.kind for result in results}):
        report(kind, [result for result in results if result.kind == kind])
    report("all four", [result for result in results if "+" not in result.kind])


if __name__ == "__main__":
    main()
