"""Steers schemathesis. A request that is made up whole seldom gets past Weir's first check, so
most are a working request of the scene with one made-up part."""

import base64
import json
import os
import random
import re
from collections import Counter
from pathlib import Path
from typing import Any

import jsonschema_rs
import schemathesis
from scene import RECEIVER, TOKEN, Object, Scene
from schemathesis import Case, CheckContext, HookContext, Response

COMPONENTS = json.loads(Path(os.environ["DOCUMENT"]).read_text())["components"]
# These take away something that the next request needs.
USES_UP = ("Delete", "Revoke", "Withdraw", "Move")

chance = random.Random(os.environ["SEED"])
calls: Counter[str] = Counter()
scenes: dict[str, Scene] = {}


def operation_of(case: Case) -> str:
    return str(case.operation.definition.raw["operationId"])


def grafted(working: Any, made_up: Any) -> Any:
    """Returns a working value with one part of the made-up one in it."""
    if isinstance(working, dict) and isinstance(made_up, dict) and made_up:
        name = chance.choice(sorted(made_up))
        return {**working, name: grafted(working.get(name), made_up[name])}
    if isinstance(working, list) and isinstance(made_up, list) and working and made_up:
        return [grafted(working[0], made_up[0]), *working[1:]]
    return made_up


def pinned(value: Any, name: str = "") -> Any:
    """Points every URL at the test's receiver, so that Weir calls no other host."""
    match value:
        case dict():
            return {key: pinned(inner, key) for key, inner in value.items()}
        case list():
            return [pinned(item, name) for item in value]
        case bytes() | str() if not name and re.search("(?i)url|issuer", str(value)):
            # A body that is sent as it is may be JSON all the same.
            return b"{"
        case str() if value and (name.lower().endswith("url") or name == "issuer"):
            return RECEIVER
    return value


def made_up_cursor() -> str:
    """Returns a cursor that is wrapped as Weir's are, so that what is inside it gets read."""
    pieces = [b"1", b"-1", b"9223372036854775807", b"/", b"/", b" ", b":", b"\xff", b"\0", b"a"]
    inside = b"".join(chance.choices(pieces, k=chance.randint(1, 4)))
    return base64.urlsafe_b64encode(b"w1:" + inside).decode().rstrip("=")


def check_against_schema(case: Case, body: Object) -> None:
    schema = case.operation.definition.raw["requestBody"]["content"]["application/json"]["schema"]
    jsonschema_rs.validate({**schema, "components": COMPONENTS}, body)


@schemathesis.hook
def before_call(_: HookContext, case: Case, kwargs: Object) -> None:
    operation = operation_of(case)
    if operation not in scenes:
        scenes.clear()
        scenes[operation] = Scene()
    scene, turn = scenes[operation], calls[operation]
    calls[operation] += 1
    has_body = "requestBody" in case.operation.definition.raw
    working = scene.bodies(operation) if has_body else scene.queries(operation)
    in_path = {parameter.name for parameter in case.operation.path_parameters}
    real_path = {name: scene.values[name] for name in in_path}

    if turn < len(working):
        # Each working request goes once as it is.
        case.method, case.path_parameters, case.query = case.operation.method.upper(), real_path, {}
        if has_body:
            check_against_schema(case, working[turn])
            case.body, case.media_type = working[turn], "application/json"
        else:
            case.query = working[turn]
    elif chance.random() < 0.8:
        case.path_parameters = real_path
        if not has_body:
            made_up = {name: scene.values.get(name, value) for name, value in case.query.items()}
            case.query = grafted(chance.choice(working), chance.choice([made_up, dict(case.query)]))
        elif isinstance(case.body, dict):
            made_up = {name: value for name, value in case.body.items() if name not in in_path}
            case.body = grafted(chance.choice(working), made_up or chance.choice(working))
    case.body = pinned(case.body)
    token = scene.secret if operation == "ListOwnLimits" else TOKEN
    if turn >= len(working):
        (token,) = chance.choices([token, scene.group_token, "unknown"], weights=[16, 3, 1])
    case.headers["Authorization"] = f"Bearer {token}"
    is_paged = any(parameter.name == "cursor" for parameter in case.operation.query)
    if is_paged and turn >= len(working) and chance.random() < 0.3:
        case.query = {**case.query, "cursor": made_up_cursor()}


@schemathesis.hook
def after_call(_: HookContext, case: Case, response: Response) -> None:
    operation = operation_of(case)
    with Path("answered.txt").open("a") as answered:
        print(operation, response.status_code, file=answered)
    if response.status_code == 200 and operation.startswith(USES_UP):
        scenes.clear()


@schemathesis.check
def documented_fields_are_known(_: CheckContext, response: Response, case: Case) -> None:
    """Weir knows every field of a request that fits the document."""
    if response.status_code == 400 and case.meta and case.meta.generation.mode.is_positive:
        assert response.json()["error"]["code"] != "unknown_field", response.text
