"""Runs the README as a reader would: its commands, and then each example by itself."""

import re
import subprocess
import sys

from harness import PACKAGE

# One interpreter saves importing openai again. Each example still starts with no names.
RUN_EACH = "import sys\nfor example in sys.argv[1:]: exec(example, {})"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (PACKAGE / "README.md").read_text(), re.DOTALL)


def test_each_example_runs_by_itself_and_prints_what_it_says(program, tenant, upstream):
    env = tenant.environment()
    env["PATH"] = f"{program.parent}:{env['PATH']}"
    (set_up,), examples = blocks("sh"), blocks("python")
    script = f'{{ {set_up} }} >/dev/null; exec "$@"'
    command = ["sh", "-ec", script, "sh", sys.executable, "-c", RUN_EACH, *examples]
    printed = subprocess.check_output(command, env=env, text=True)
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", "".join(examples))

    events = tenant.rest("GET", "/v1/gateway/events?start_time=2000-01-01T00:00:00Z")["items"]
    used = [event["tokens"] for event in events]
    assert [t["input_tokens"] + t["output_tokens"] for t in used] == [42, 15, 15, 15, 2350]
