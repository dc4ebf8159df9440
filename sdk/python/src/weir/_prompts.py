"""Telling apart the prompts of a call that had several, since each has its own price."""

from dataclasses import fields, replace

from ._counts import add, bounded_sum, no_counts, read_counts, resolve
from ._paths import at, items, paths_of, text
from ._usage import PromptUsage, Usage

# The most that Settle takes.
_MAX_PROMPTS = 128
# From a holder to Anthropic's iterations: its own, Vercel's copy and LangChain's.
_ITERATIONS = paths_of("usage.iterations usage.raw.iterations response_metadata.usage.iterations")
_TYPE, _STEPS, _USAGE = paths_of("type steps usage")
PROMPT_PATHS = (*_ITERATIONS, _STEPS)
_NAMES = [field.name for field in fields(PromptUsage)]


def prompts_after(prompts: list[PromptUsage], holder: object) -> list[PromptUsage]:
    """Return the prompts that are known after a reply or an event. Each has some input."""
    if text(holder, _TYPE) == "finish-step":
        return (prompts + _of_step(holder))[:_MAX_PROMPTS]
    listed = [prompt for step in items(holder, _STEPS) for prompt in _of_step(step)]
    return (listed or _of_iterations(holder) or prompts)[:_MAX_PROMPTS]


def with_prompts(usage: Usage, prompts: list[PromptUsage]) -> Usage:
    """Raise each count to the sum of the prompts'. List them if they fit, and there was more than
    one."""
    if not prompts:
        return usage
    sums = {name: sum(getattr(prompt, name) for prompt in prompts) for name in _NAMES}
    raised = {name: max(getattr(usage, name), sums[name]) for name in _NAMES}
    usage = bounded_sum(Usage(**raised), Usage(0, 0))
    fit = all(sums[name] <= getattr(usage, name) for name in _NAMES)
    several = prompts[0].input_tokens < usage.input_tokens
    return replace(usage, prompts=tuple(prompts)) if fit and several else usage


def _of_step(step: object) -> list[PromptUsage]:
    """Read one of Vercel's steps, which may itself have had several prompts."""
    return _of_iterations(step) or _of_usage(at(step, _USAGE))


def _of_iterations(holder: object) -> list[PromptUsage]:
    iterations = next(filter(None, (items(holder, path) for path in _ITERATIONS)), ())
    # An advisor is another model, which the totals of some packages leave out.
    own = [iteration for iteration in iterations if text(iteration, _TYPE) != "advisor_message"]
    return [prompt for iteration in own for prompt in _of_usage(iteration)]


def _of_usage(usage: object) -> list[PromptUsage]:
    counts = no_counts()
    add(counts, read_counts(usage))
    found = bounded_sum(resolve(counts), Usage(0, 0))
    prompt = PromptUsage(*(getattr(found, name) for name in _NAMES))
    return [prompt] if prompt.input_tokens else []
