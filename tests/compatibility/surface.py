"""What programs can depend on, read from whichever rtse is imported. `record_release.py` runs it on a release."""

import dataclasses
import inspect
import json
import re

import msgspec
import typer.main
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

import rtse
from rtse.cli import app

ROUTES = "/", "/healthz", "/readyz", "/metrics"
_KEYED_BY_NAME = "taps", "lowest_pu", "highest_pu"  # objects whose keys are the site's own names
_OF_A_NETWORK = {"name", "balanced", "base_mva", "bus_names", "node_names"}  # the manual promises no more


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    positional = [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD]
    return {
        "positional": positional,
        "named": [p.name for p in found if p.kind is p.KEYWORD_ONLY and p.name[0] != "_"],
        "required": [p.name for p in found if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)],
    }


def python_api():
    """Each public name and member, with its parameters if users call it."""
    api = {}
    for name in rtse.__all__:
        thing = getattr(rtse, name)
        made_by_rtse = name in ("Network", "Result", "SagResult", "FlowResult", "InputError")
        api[name] = None if made_by_rtse else _parameters(thing)
        if not inspect.isclass(thing):
            continue
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        members = {member for member in (*vars(thing), *fields) if member[0] != "_"}
        for member in sorted(members & _OF_A_NETWORK if name == "Network" else members):
            method = getattr(thing, member, None)
            api[f"{name}.{member}"] = _parameters(method) if inspect.isfunction(method) else None
    return api


def commands(command=None, words="rtse"):
    """Each command's flags and arguments, and each choice that one offers."""
    command, found = command or typer.main.get_command(app), {words}
    text = CliRunner().invoke(app, [*words.split()[1:], "--help"], env={"COLUMNS": "300"}).output
    for place, parameter in enumerate(command.params):
        if parameter.opts[0][0] != "-":
            found.add(f"{words} argument {place}")
        for flag in (flag for flag in parameter.opts + parameter.secondary_opts if flag[0] == "-"):
            choices = re.findall(rf"{flag} +\W([\w-]+(?:\|[\w-]+)+)", text)
            found |= {f"{words} {flag}", *(f"{words} {flag} {word}" for own in choices for word in own.split("|"))}
    for name, own in getattr(command, "commands", {}).items():
        found |= commands(own, f"{words} {name}")
    return found


def setting_keys(kind, prefix=""):
    found = set()
    for field in msgspec.structs.fields(kind):
        found.add(prefix + field.encode_name)
        if inspect.isclass(field.type) and issubclass(field.type, msgspec.Struct):
            found |= setting_keys(field.type, f"{prefix}{field.encode_name}.")
    return found


def payload_fields(value, path):
    if isinstance(value, list):
        return {path}.union(*(payload_fields(item, path) for item in value))
    if isinstance(value, dict) and not path.endswith(_KEYED_BY_NAME):
        return {path}.union(*(payload_fields(item, f"{path}.{key}") for key, item in value.items()))
    return {path}


def replayed_fields(text):
    """Of the output of `rtse replay --messages`."""
    lines = map(json.loads, text.splitlines())
    return set().union(*(payload_fields(line["payload"], line["topic"].split("/", 2)[2]) for line in lines))


def metric_series(text):
    families = (family for family in text_string_to_metric_families(text) if family.name.startswith("rtse_"))
    return {f"{f.type} {s.name}{{{','.join(sorted(s.labels))}}}" for f in families for s in f.samples}
