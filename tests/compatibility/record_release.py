"""Records a release's public surface, and a small site with all that its daemon stores.

Run it from the checkout of that release, with Mosquitto installed:

    PYTHONPATH=.:simulators:THIS_FOLDER python THIS_FOLDER/record_release.py THIS_FOLDER/releases/COMMIT
"""

import asyncio
import itertools
import json
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import aiomqtt
import surface

from rtse.site import SiteSettings
from rtse_sim.broker import LOOPBACK
from tests.sites import broker, get, listening, rtse_process, run_rtse, until

SITE = """name = "old"
network = "substation.dss"
points = "points.csv"
mqtt.port = 18830
http.port = 18831
window = {seconds = 1.0, stale_s = 3.0}
publish.state_s = 2
harmonics.every_s = 2
"""
SCENARIO = """pmu_hz = 2
repeat_s = 14
event = [
    {at_s = 1, for_s = 12, action = "bad_meter", target = "METER"},
    {at_s = 1, for_s = 12, action = "harmonics", target = "load.town", spectrum = [[5, 80, 175], [7, 50, -10]]},
    {at_s = 3.3, action = "fault", target = "line.west", type = "LG", phases = "b", ohms = 1},
    {at_s = 7, for_s = 6, action = "open", target = "line.recloser"},
]
"""


def write_site(folder):
    shutil.copy("tests/data/substation.dss", folder)
    with tempfile.TemporaryDirectory() as starter:
        run_rtse("simulate", "init", folder / "substation.dss", starter)
        header, *rows = (Path(starter) / "points.csv").read_text().splitlines()
    columns = header.split(",")
    table = [dict(zip(columns, row.split(","), strict=True)) for row in rows]
    for bus, phase in itertools.product(("bar1", "e2", "w1"), "abc"):
        name, place = f"PQ{bus}_{phase}", {"at": f"bus.{bus}", "phase": phase, "unit": "V", "source": "pq"}
        table.append({"id": name, "kind": "v", **place})
        table += [{"id": f"{name}{order}", "kind": "v_phasor", "order": order, **place} for order in (5, 7)]
    columns = list(dict.fromkeys([*columns, "order"]))
    lines = [columns, *([str(row.get(column, "")) for column in columns] for row in table)]
    (folder / "points.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    (folder / "site.toml").write_text(SITE)
    meter = next(row["id"] for row in table if row["id"].endswith("line.west_PB"))
    (folder / "scenario.toml").write_text(SCENARIO.replace("METER", meter))


async def serve(folder, scratch):
    """Stops while the bad meter's alarm is raised and the recloser is open, so that the state store holds both."""
    site = folder / "site.toml"
    async with (
        broker(18830, scratch),
        aiomqtt.Client(LOOPBACK, 18830) as client,
        listening(client, "rtse/old") as heard,
        rtse_process("run", site, log=scratch / "log") as daemon,
    ):
        await until(lambda: heard["status"])
        async with rtse_process("simulate", "run", site, "--scenario", folder / "scenario.toml", log=scratch / "field"):
            await until(lambda: heard["events"][1:] and heard["alarms"] and heard["topology"][-1]["deenergized"])
            series = surface.metric_series(get(18831, "/metrics")[1])
            daemon.send_signal(signal.SIGTERM)
            await daemon.wait()
    fields = [surface.payload_fields(payload, topic) for topic in ("brief", "status") for payload in heard[topic]]
    return series, set().union(*fields)


def main(folder):
    print(f"Recording the release in {Path(surface.rtse.__file__).parent}")
    folder.mkdir(parents=True)
    write_site(folder)
    shutil.copy("config/site.toml", folder / "every-key.toml")
    with tempfile.TemporaryDirectory() as scratch:
        series, live_fields = asyncio.run(serve(folder, Path(scratch)))
    messages = run_rtse("replay", folder / "site.toml", folder / "site.data/recordings", "--messages").stdout
    states = [json.loads(line)["payload"] for line in messages.splitlines() if "/out/state" in line[:100]]
    found = {
        "python": surface.python_api(),
        "commands": sorted(surface.commands()),
        "site_keys": sorted(surface.setting_keys(SiteSettings)),
        "replayed_fields": sorted(surface.replayed_fields(messages)),
        "live_fields": sorted(live_fields),
        "metrics": sorted(series),
        "lowest_vm_pu": [[state["t"], min(filter(None, state["nodes"]["vm_pu"]), default=None)] for state in states],
        "sarfi": json.loads(run_rtse("sarfi", folder / "site.toml", "--json").stdout),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
