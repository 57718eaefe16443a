"""Sparkplug's templates, as Eclipse Tahu encodes them."""

import json
import subprocess

import pytest

from rtse.telemetry.codecs.sparkplug import Host
from tests.networks import ROOT
from tests.sites import needs

TAHU = ROOT / ".venv" / "tahu" / "node_modules" / "sparkplug-payload"
ENCODE = """const tahu = require(process.argv[1]).get("spBv1.0");
for (const payload of JSON.parse(process.argv[2]))
  console.log(Buffer.from(tahu.encodePayload(payload)).toString("hex"));"""
pytestmark = [needs("node"), pytest.mark.skipif(not TAHU.exists(), reason="no Tahu client; .ci/run installs it")]
F1, F2, BREAKER, TAP = "F1/Meter/MW", "rtu/Bays/F2/Meter/MW", "F1/Closed", "F1/Tap"


def metric(key, kind, value, **more):
    return {"name" if isinstance(key, str) else "alias": key, "type": kind, "value": value, **more}


def instance(key, template, *members, **more):
    return metric(key, "Template", {"isDefinition": False, "templateRef": template, "metrics": members}, **more)


def definition(name, *members):
    return metric(name, "Template", {"isDefinition": True, "metrics": members})


def meter(mw, **more):
    return instance("Meter", "Meter", metric("MW", "Float", mw, **more))


def test_templates():
    closed, bad = metric("Closed", "Boolean", True, alias=1), {"Quality": {"type": "Int32", "value": 0}}
    types = (
        definition("Meter", metric("MW", "Float", 99)),
        definition("Bay", meter(99), closed, metric("Tap", "Int8", 0)),
    )
    bays = instance("F1", "Bay", meter(1.5, alias=11), closed, alias=10), instance("Bays/F2", "Bay", meter(2.5), closed)
    steps = [
        ("NBIRTH", types, None),
        ("DBIRTH", bays, {F1: 1.5, BREAKER: 1, F2: 2.5}),
        ("DDATA", [instance("Bays/F2", "Bay", meter(3))], {F2: 3}),
        ("DDATA", [instance(10, "Bay", metric(1, "Boolean", False))], {BREAKER: 0}),
        ("DDATA", [metric(11, "Float", 4)], {F1: 4}),
        ("DDATA", [metric("F1/Meter/MW", "Float", 5)], {F1: 5}),
        ("DDATA", [instance("F1", "Bay", metric("Tap", "Int8", -3))], {TAP: -3}),
        ("DDATA", [instance("F1", "Bay", meter(6, isHistorical=True))], None),
        ("DDATA", [instance("F1", "Bay", meter(6, properties=bad))], {F1: None}),
        ("DDATA", [instance("F1", "Bay", meter(7), properties=bad)], dict.fromkeys([F1, BREAKER, TAP])),
        ("DDATA", [metric(1, "Boolean", True)], dict.fromkeys([F1, BREAKER, TAP, F2])),  # either bay's, so a rebirth
    ]
    payloads = [{"seq": seq, "metrics": metrics} for seq, (_, metrics, _) in enumerate(steps)]
    encoded = subprocess.check_output(["node", "-e", ENCODE, TAHU, json.dumps(payloads)], text=True).split()
    host = Host([F1, F2, BREAKER, TAP, "Meter/MW"])
    for (kind, _, expected), raw in zip(steps, encoded, strict=True):
        assert host.to_ask(0) == []
        frames = host.hear(f"spBv1.0/north/{kind}/gateway" + "/rtu" * (kind[0] == "D"), bytes.fromhex(raw))
        assert frames == ([("north/gateway/rtu", {"values": expected})] if expected else [])
    assert host.to_ask(0) == ["north/gateway"]
