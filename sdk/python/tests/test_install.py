"""Installs the package into empty environments outside the checkout."""

import os
import shutil
import subprocess
import sys
import venv

import pytest
from harness import PACKAGE

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
PROGRAM = """
import importlib.resources, os, sys, weir
assert weir.__file__.startswith(sys.prefix)
assert (importlib.resources.files("weir") / "py.typed").is_file()
with weir.Client(timeout=60) as client:
    with client.guard(api_key=os.environ["WEIR_API_KEY"], model="acme/chat") as call:
        call.record({"usage": {"prompt_tokens": 5, "completion_tokens": 2}})
"""


def wheel(folder):
    build = [*PIP, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, PACKAGE]
    subprocess.run(build, check=True)
    return next(folder.glob("weir_limits-*.whl"))


def git_url(folder):
    """Commit a copy of the working tree, so that the test sees uncommitted changes too."""
    ignore = shutil.ignore_patterns(".*", "__pycache__")
    shutil.copytree(PACKAGE, folder / "sdk/python", ignore=ignore)
    env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "-m", "Copy"]):
        subprocess.run([*git, *step], cwd=folder, env=env, check=True)
    return f"git+{folder.as_uri()}#subdirectory=sdk/python"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_a_fresh_install_admits_a_request(source, tenant, tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    pins = ["--constraint", PACKAGE / "requirements-dev.txt"]
    install = [*PIP, "--python", python, "install", "--no-compile", *pins]
    subprocess.run([*install, source(tmp_path / "source")], check=True)
    subprocess.run([python, "-I", "-c", PROGRAM], cwd=tmp_path, env=tenant.env, check=True)
    assert tenant.used() == {"tpm": 7, "rpm": 1, "concurrency": 0}
