"""The manual's links lead somewhere, and its commands work as they are typed."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import aiomqtt
import pytest

from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.show import DEMO
from tests.sites import broker, get, listening, needs, run_rtse, until

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return re.findall(rf"^ *```{language}\n(.*?)^ *```", (ROOT / page).read_text(), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    paths = re.findall(r"`((?:rtse|simulators|tests|deploy)/[\w/]+(?:\.py)?)`", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md"])
def test_the_python_example_runs(page, tmp_path):
    shutil.copytree(DEMO, tmp_path, dirs_exist_ok=True)
    assert run_rtse("simulate", "snapshot", tmp_path / "site.toml", tmp_path / "now.csv", "--exact").returncode == 0
    (example,) = blocks(page, "python")
    assert subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True).startswith("ok ")


def test_the_calibration_guide_works_as_typed(tmp_path):
    shutil.copytree(DEMO, tmp_path / "model")
    subprocess.run(
        ["sh", "-ec", "".join(blocks("docs/calibration.md", "sh"))], cwd=tmp_path, env=ENVIRONMENT, check=True
    )
    assert "capacitor.cap,shunt,c,0," in (tmp_path / "model/corrections.csv").read_text()


@asynccontextmanager
async def terminal(line, folder):
    process = await asyncio.create_subprocess_shell(f"exec env {line}", cwd=folder, env=ENVIRONMENT)
    try:
        yield
    finally:
        process.terminate()
        await process.wait()


@needs("mosquitto_pub")
async def test_the_guide_works_as_typed(tmp_path):
    """Only the ports differ."""
    mqtt, http = free_port(), free_port()
    set_up, check, trial, run, send = (block.replace("1883", str(mqtt)) for block in blocks("docs/guide.md", "sh"))

    def typed(lines):
        subprocess.run(["sh", "-ec", lines], cwd=tmp_path, env=ENVIRONMENT, check=True)

    typed(set_up)
    (tmp_path / "north/tags.csv").write_text(*blocks("docs/guide.md", "csv"))
    (site,) = blocks("docs/guide.md", "toml")
    (tmp_path / "north/site.toml").write_text(f"{site.replace('1883', str(mqtt))}[http]\nport = {http}\n")
    typed(check)
    daemon, simulator = trial.splitlines()
    async with broker(mqtt, tmp_path), aiomqtt.Client(LOOPBACK, mqtt) as client:
        async with listening(client, "rtse/north") as heard:
            async with terminal(daemon, tmp_path), terminal(simulator, tmp_path):
                await until(lambda: any(state["status"] == "ok" for state in heard["state"]))
            await until(lambda: heard["status"][-1]["status"] == "offline")
            assert not (tmp_path / "north/site.data").exists()
            heard["state"].clear()
            async with terminal(run, tmp_path):
                await until(lambda: get(http, "/readyz")[0] == 200 and heard["state"])
                while not any(state["status"] == "ok" for state in heard["state"]):
                    typed(send)
                    seen = len(heard["state"])
                    assert seen < 100
                    await until(lambda seen=seen: len(heard["state"]) > seen)
        head = heard["state"][-1]["nodes"]
        assert head["vm_pu"][head["name"].index("head.1")] == pytest.approx(122.5 / 120, abs=0.002)
        assert "clock_skew" not in [alarm["type"] for alarm in heard["alarms"]]
