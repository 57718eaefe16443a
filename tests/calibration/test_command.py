"""`rtse calibrate` as it is typed: from a table or a recording to a corrected site, with its report."""

import json
import signal

import aiomqtt
import msgspec
import numpy as np
import pytest

from benchmarks.accuracy.calibration.fields import DAY, WrongField
from benchmarks.accuracy.wrong_model import meterings
from rtse.telemetry.points import PHASORS
from rtse.telemetry.recording import Entry, line_of
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.mismatch import Mismatch
from tests.networks import network_of, path_of
from tests.service.web.desk import MARKUP, browser_page
from tests.sites import broker, demo_site, listening, needs, rtse_process, run_rtse, until


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """case14 with wrong lines, and a reversed meter whose id is markup."""
    folder, points = tmp_path_factory.mktemp("site"), meterings.grid_meters(network_of("case14"))
    place = next(k for k, point in enumerate(points) if (point.kind, point.at) == ("p", "branch.2:1"))
    points[place] = type(points[place])(MARKUP, "p", "branch.2:1", sigma=points[place].sigma, unit="pu")
    telemetry = WrongField("case14", Mismatch(line_error=(0.1, 0.15)), points, 1).run(DAY).misread({MARKUP: -1})
    write_snapshot(folder / "points.csv", telemetry.points)
    (folder / "site.toml").write_text(f"name = 's'\nnetwork = '{path_of('case14')}'\npoints = 'points.csv'\n")
    telemetry.write_table(folder / "export.csv")
    (folder / "recordings").mkdir()
    for k, (t, values) in enumerate(zip(telemetry.t.tolist(), telemetry.values.tolist(), strict=True)):
        spelt = {
            point.id: [abs(value), float(np.angle(value, deg=True))] if point.kind in PHASORS else value.real
            for point, value in zip(points, values, strict=True)
        }
        with (folder / f"recordings/{k // 40}.jsonl").open("ab") as file:
            file.write(line_of(Entry(t, "rtse/s/in/scada/all", msgspec.json.encode({"t": t, "values": spelt}))))
    done = run_rtse(
        "calibrate",
        folder / "site.toml",
        folder / "export.csv",
        "--output",
        folder / "corrections.csv",
        "--report",
        folder / "report.html",
    )
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


def test_the_findings_and_the_check_are_printed_and_the_table_mends_a_replay(site, command):
    folder, printed = site
    assert printed.startswith(f"{MARKUP}: gain times -1 ")
    assert "windows and 5 meters that were not fitted" in printed
    replay = "replay", folder / "site.toml", folder / "export.csv", "--window-s", 900, "--trust-model", "--json"
    before, after = (
        [json.loads(line)["status"] for line in command(*replay, *more)[1].splitlines()]
        for more in ((), ("--corrections", folder / "corrections.csv"))
    )
    assert before.count("ok") == 0
    assert after.count("ok") > 0.7 * DAY


@pytest.mark.long
def test_a_table_and_recordings_on_dask_give_the_same_corrections(site):
    folder = site[0]
    table, recorded = (
        json.loads(run_rtse("calibrate", folder / "site.toml", *data, "--json").stdout)
        for data in ([folder / "export.csv"], [folder / "recordings", "--dask", 1])
    )
    assert (table["status"], table["windows"]) == (recorded["status"], recorded["windows"]) == ("ok", DAY)
    one, other = ({(c["subject"], c["kind"]): c for c in found["corrections"]} for found in (table, recorded))
    assert one.keys() == other.keys()
    # The table has seven digits, which is enough to put a window in another group.
    assert max(abs(own["value"] - other[key]["value"]) / own["sigma"] for key, own in one.items()) < 0.3


def test_an_edited_table_is_not_overwritten_and_too_little_data_writes_none(site, command, tmp_path):
    calibrate = "calibrate", site[0] / "site.toml", site[0] / "export.csv"
    code, _, errors = command(*calibrate, "--output", site[0] / "corrections.csv")
    assert (code, "already exists" in errors) == (2, True)
    for until_t, windows in ((1_797_724_800 + 3700, 4), (5, 0)):
        code, printed, _ = command(
            *calibrate, "--to", until_t, "--output", tmp_path / "c.csv", "--report", tmp_path / "r.html"
        )
        assert (code, f"there are {windows} windows" in printed, "too_little_data" in printed) == (1, True, True)
        assert not (tmp_path / "c.csv").exists()
        assert "There is too little data" in (tmp_path / "r.html").read_text()


@needs("chromium")
async def test_the_report_stands_alone_and_leads_from_the_map_to_the_finding(site):
    requests = []
    async with browser_page() as page:
        page.on("request", lambda request: requests.append(request.url))
        await page.goto((site[0] / "report.html").as_uri())
        await page.click(".map a .mark")
        assert MARKUP in await page.inner_text("tr:target")
        assert await page.locator("img").count() == 0
        assert await page.locator("figure").count() == 2
    assert len(requests) == 1


async def test_sighup_applies_a_table_and_refuses_one_that_does_not_fit(tmp_path):
    mqtt, name, log = free_port(), "RTU1_line.t4-t5_PA", tmp_path / "log"
    site_file, table = demo_site(tmp_path, mqtt, 0, "corrections = 'corrections.csv'"), tmp_path / "corrections.csv"
    table.write_text(f"subject,kind,value\n{name},gain,-1\n")

    def blamed():
        return [[bad["id"] for bad in state["bad_data"]].count(name) for state in heard["state"][-2:]]

    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/demo") as heard,
        rtse_process("run", site_file, log=log) as daemon,
        rtse_process("simulate", "run", site_file, log=tmp_path / "field"),
    ):
        await until(lambda: blamed() == [1, 1])
        table.write_text("subject,kind,value\nline.gone,x,1.1\n")
        daemon.send_signal(signal.SIGHUP)
        await until(lambda: "line.gone: the model has no such element" in log.read_text())
        table.write_text("subject,kind,value\n")
        daemon.send_signal(signal.SIGHUP)
        await until(lambda: blamed() == [0, 0] and heard["state"][-1]["status"] == "ok")
