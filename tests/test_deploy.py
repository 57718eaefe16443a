"""The files of deploy/, as far as they can be tried with no container engine, cluster or Grafana."""

import asyncio
import json
import re
import shutil
import subprocess
import sys
import time
import tomllib
from urllib.parse import urlencode

import kubernetes_validate
import pytest
import yaml
from packaging.requirements import Requirement

from deploy.grafana.generate import FOLDER, dashboards
from rtse.files import read_toml
from rtse.pipeline.alarm_types import ALARM_TYPES
from rtse.service.web.metrics import FAMILIES
from rtse.site import SiteSettings
from rtse_sim.broker import LOOPBACK, free_port
from tests.networks import ROOT
from tests.sites import get, metrics, needs, rtse_process, total, until

DEPLOY = ROOT / "deploy"


def read(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def test_the_dashboards_are_those_that_the_code_makes():
    assert {file.name: file.read_text() for file in FOLDER.iterdir()} == dashboards()


@needs("prometheus")
async def test_every_panel_has_data_from_the_demo(tmp_path):
    http, port = free_port(), free_port()
    config = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("rtse:9464", f"{LOOPBACK}:{http}")
    (tmp_path / "p.yml").write_text(
        config.replace("5s", "1s").replace("rules.yml", str(DEPLOY / "prometheus/rules.yml"))
    )
    flags = (
        f"--config.file={tmp_path}/p.yml",
        f"--storage.tsdb.path={tmp_path}/db",
        f"--web.listen-address={LOOPBACK}:{port}",
    )

    def values(expression):
        for name, value in (("$site", "demo"), ("$__rate_interval", "10s"), ("$__range", "5m")):
            expression = expression.replace(name, value)
        query = urlencode({"query": expression, "start": time.time() - 60, "end": time.time(), "step": 1})
        code, text = get(port, f"/api/v1/query_range?{query}")
        assert code == 200, expression
        return [float(v) for series in json.loads(text)["data"]["result"] for _, v in series["values"] if v != "NaN"]

    prometheus = await asyncio.create_subprocess_exec("prometheus", *flags, stderr=subprocess.DEVNULL)
    try:
        async with rtse_process("demo", "--http-port", http, log=tmp_path / "log"):
            await until(lambda: total(metrics(http), "rtse_events_total"))
            await until(lambda: values('ALERTS{alertname="RtseSag", alertstate="firing"}'), 30)
            panels = [panel for text in dashboards().values() for panel in json.loads(text)["panels"]]
            assert len(panels) > 40
            assert [
                target["expr"] for panel in panels for target in panel["targets"] if not values(target["expr"])
            ] == []
    finally:
        prometheus.kill()
        await prometheus.wait()
    assert f"Page     http://{LOOPBACK}:{http}/" in (tmp_path / "log").read_text()


@needs("promtool")
def test_every_alert_fires():
    subprocess.run(["promtool", "test", "rules", "rules.test.yml"], cwd=DEPLOY / "prometheus", check=True)


def test_every_alarm_has_a_rule_and_every_rule_a_case():
    rules = read("prometheus/rules.yml")[0]["groups"][0]["rules"]
    cases = [case for test in read("prometheus/rules.test.yml")[0]["tests"] for case in test["alert_rule_test"]]
    assert {rule["alert"] for rule in rules} == {case["alertname"] for case in cases if case["exp_alerts"]}
    expressions = " ".join(rule["expr"] for rule in rules)
    assert set(re.findall(r"rtse_\w+", expressions)) <= FAMILIES.keys()
    watched = "|".join(re.findall(r'type=~"(.*?)"', expressions))
    assert [kind for kind in ALARM_TYPES if not re.fullmatch(watched, kind)] == []


def test_the_kubernetes_manifests():
    documents = read("kubernetes/rtse.yaml")
    for document in documents:
        kubernetes_validate.validate(document, "1.33", strict=True)
    spec = documents[0]["spec"]
    assert f"$(SHARD)/{spec['replicas']}" in spec["template"]["spec"]["containers"][0]["args"]


def test_compose_and_the_image_name_only_what_exists():
    (compose,) = read("compose.yaml")
    for service in compose["services"].values():
        assert all(port.startswith(LOOPBACK) for port in service.get("ports", ()))
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert source in compose["volumes"] or (DEPLOY / source).is_dir()
    mqtt = read_toml(DEPLOY / "sites/demo.toml", SiteSettings).mqtt
    assert mqtt.host in compose["services"]
    assert mqtt.password_file.removeprefix("/run/secrets/") in compose["services"]["rtse"]["secrets"]
    for line in re.findall(r"(?m)^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text()):
        assert all((ROOT / name).exists() for name in line.split())


def test_compose_follows_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, DEPLOY / "compose.yaml"], check=True)


@pytest.mark.parametrize("umask", [0o077, 0o000], ids=oct)
def test_the_containers_users_can_read_what_compose_mounts(tmp_path, umask):
    folder = tmp_path / "deploy"
    shutil.copytree(DEPLOY, folder, ignore=shutil.ignore_patterns("secrets", "__pycache__"))
    (folder / "secrets").mkdir()
    (folder / "secrets/rtse").write_text("kept")
    for path in folder.rglob("*"):  # as if it had been cloned so
        path.chmod((0o777 if path.is_dir() else 0o666) & ~umask)
    subprocess.run(["sh", folder / "prepare-compose.sh"], umask=umask, check=True)

    (compose,) = read("compose.yaml")
    secrets = [folder / secret["file"] for secret in compose["secrets"].values()]
    assert {file.stat().st_mode & 0o777 for file in secrets} == {0o644}
    assert (folder / "secrets").stat().st_mode & 0o777 == 0o700
    assert len({file.read_text() for file in secrets}) == len(secrets)
    assert sorted(len(file.read_text()) for file in secrets) == [len("kept"), 48, 48, 48, 48]
    volumes = [volume.partition(":")[0] for service in compose["services"].values() for volume in service["volumes"]]
    for source in (folder / volume for volume in volumes if volume.startswith(".")):
        for path in (source, *source.rglob("*")):
            wanted = 0o005 if path.is_dir() else 0o004
            assert path.stat().st_mode & wanted == wanted, path


def test_the_constraints_cover_every_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = {name: needed for name, needed in project["optional-dependencies"].items() if name != "dev"}
    pinned = dict(re.findall(r"(?m)^(.*)==(.*)", (DEPLOY / "constraints.txt").read_text()))
    for needed in (project["dependencies"], *extras.values()):
        assert all(pinned[own.name] in own.specifier for own in map(Requirement, needed))
    assert [name for name in extras if f"| `{name}` |" not in (ROOT / "docs/deployment.md").read_text()] == []


def test_the_install_refuses_an_extra_that_does_not_exist(tmp_path):
    install = ["sh", "deploy/install.sh", tmp_path / "rtse", "powsybl,parquet", "sparkplugs"]
    done = subprocess.run(install, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, (tmp_path / "rtse").exists()) == (2, False)
    assert "no extra 'sparkplugs'" in done.stderr


@needs("systemd-analyze")
def test_the_systemd_unit(tmp_path):
    (unit := tmp_path / "rtse.service").write_text(
        (DEPLOY / "rtse.service").read_text().replace("/opt/rtse/start", str(DEPLOY / "start.sh"))
    )
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=True)
    assert "rtse.service" not in done.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit], check=True)
