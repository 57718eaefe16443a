"""What an operator does on the page, in Chromium, on a small feeder, a meshed grid and a large feeder."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.async_api import expect

from rtse.service.web.passwords import set_password
from rtse.site import CommandSettings, load_site
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.field import Field
from rtse_sim.publish import write_recording
from rtse_sim.scenario import Event, Scenario
from rtse_sim.show import DEMO
from tests.service.web.desk import MARKUP, PASSWORD, FedSite, browser_page
from tests.sites import T0, get, needs, rtse_process, starter_site, until

pytestmark = needs("chromium")
expect.set_options(timeout=30_000)
# A bus that is given a limit which it cannot keep, another to be found by name, and a switching.
CASES = {
    "demo": ("oak3", "mill2", "line.recloser"),
    "case1354pegase": ("3145", "8931", "branch.500"),
    "ieee8500": ("m1026706", "l2692633", "line.ln5623416-1"),
}
NAMES = ["demo", "case1354pegase", pytest.param("ieee8500", marks=pytest.mark.long)]


def site_file(name, folder):
    (folder / "limits.csv").write_text(f"subject,vm_min_pu,vm_max_pu\nbus.{CASES[name][0]},1.19,1.2\n")
    if name == "demo":
        path = folder / "site.toml"
        path.write_text(f"name = 'demo'\nnetwork = '{DEMO / 'feeder.dss'}'\npoints = '{DEMO / 'points.csv'}'\n")
    else:
        path = starter_site(name, folder)
    own = re.sub(r"(?s)\[alarms\].*?(?=\n\[|$)", "", path.read_text())
    path.write_text(f"{own}\n[alarms]\nlimits = 'limits.csv'\nvm_min_pu = 0.8\nvm_max_pu = 1.2\nmax_loading = 10\n")
    return path


async def is_in_the_middle(page, name):
    picked = page.locator("#diagram .picked")
    await expect(picked.locator("title")).to_have_text(name)
    ring, frame = await picked.bounding_box(), await page.locator("#diagram").bounding_box()
    return all(
        0 < ring[at] + ring[size] / 2 - frame[at] < frame[size] for at, size in (("x", "width"), ("y", "height"))
    )


@pytest.mark.parametrize("name", NAMES)
async def test_from_an_alarm_to_an_excluded_meter(name, tmp_path):
    (alarmed, sought, _), site, errors = CASES[name], load_site(site_file(name, tmp_path)), []
    set_password(tmp_path / "passwords", MARKUP, PASSWORD)
    site = replace(site, data_folder=None).with_settings(
        commands=CommandSettings(passwords=str(tmp_path / "passwords"))
    )
    # Nothing rejects it, so that only the operator's act can mend the estimate.
    site = site.with_settings(estimator=type(site.settings.estimator)(keep_bad_data=True, trust_model=True))
    site = site.with_settings(window=type(site.settings.window)(settle_s=0))
    meter = [p for p in site.points if (p.kind, p.source, p.order) == ("v", "scada", 1) and p.at.startswith("bus.")][4]
    desk = await FedSite(site, (Event(0, "bad_meter", meter.id, sigmas=40),)).fed(5)
    async with desk.served() as url, browser_page() as page:
        page.on("pageerror", lambda error: errors.append(error))
        await page.goto(url)
        alarm = page.locator("#alarms li", has_text=f"bus {alarmed} is at")
        await alarm.locator(".go").click()
        await expect(page.locator("#detail-title")).to_have_text(f"bus {alarmed}")
        assert await is_in_the_middle(page, alarmed)
        result = desk.runner.workers.latest.result
        node = site.network.bus_nodes[alarmed][0]
        await expect(page.locator("#detail td").nth(1)).to_have_text(f"{result.vm_pu[node]:.3f} pu")
        kv = float(await page.locator("#detail td").nth(2).inner_text())
        assert kv == pytest.approx(result.vm_pu[node] * site.network.bus_base_kv[site.network.node_bus[node]], rel=1e-3)
        await expect(page.locator("#trend canvas")).to_be_visible()

        await page.keyboard.type(f"/{sought}")
        await page.keyboard.press("Enter")
        await expect(page.locator("#detail-title")).to_have_text(f"bus {sought}")
        assert await is_in_the_middle(page, sought)

        await page.get_by_role("tab", name="Voltages").focus()
        for key in ("ArrowRight", "ArrowRight"):
            await page.keyboard.press(key)
        await page.locator("#list th").get_by_role("button", name="Residual").press("Enter")
        await expect(worst := page.locator("#list tbody button").first).to_have_text(meter.id)
        await worst.press("Enter")
        await expect(estimated := page.locator("#detail td").nth(1)).to_contain_text(meter.unit)
        before = float((await estimated.inner_text()).split()[0])

        await page.get_by_role("button", name="Exclude").press("Enter")
        for text, key in ((MARKUP, "Tab"), (PASSWORD, "Enter")):
            await page.keyboard.type(text)
            await page.keyboard.press(key)
        await page.get_by_label("Reason").fill(MARKUP)
        await page.keyboard.press("Enter")
        await expect(page.locator("#answer")).to_contain_text(f"Done: exclude {meter.id}")
        await desk.fed(2)
        await expect(page.locator("#detail td").nth(4)).to_have_text("excluded")
        assert desk.runner.workers.latest.result.excluded == (meter.id,)
        assert float((await estimated.inner_text()).split()[0]) < before
        assert desk.runner.workers.latest.result.chi2.value < result.chi2.value - 500

        await alarm.get_by_role("button", name="Acknowledge").click()
        await expect(alarm).to_contain_text(f"acknowledged by {MARKUP}")
        await page.get_by_role("tab", name="Command log").click()
        await expect(page.locator("#list tbody tr")).to_have_count(2)
        await expect(page.locator("#list tr", has_text="exclude").locator("td").nth(3)).to_have_text(MARKUP)
        assert await page.evaluate("[window.run, document.images.length]") == [None, 0]
    assert errors == []


@pytest.mark.parametrize("name", NAMES)
async def test_a_recording_is_scrubbed(name, tmp_path):
    path, port, switched = site_file(name, tmp_path), free_port(), CASES[name][2]
    points = load_site(path).points
    if not any(point.kind == "status" and point.at == switched for point in points):
        with (tmp_path / "points.csv").open("a") as file:
            file.write(f"RTU1_SWITCHED,status,{switched}\n")
    field = Field(load_site(path), Scenario(event=(Event(3, "open", switched),), pmu_hz=1))
    write_recording(tmp_path / "day.jsonl", field.ticks(T0, 6), lambda _: None)
    serve = "replay", path, tmp_path / "day.jsonl", "--serve", "--http", f"{LOOPBACK}:{port}"
    async with rtse_process(*serve, log=tmp_path / "log"), browser_page() as page:
        await until(lambda: get(port, "/page/data/sites")[0] == 200)
        await page.goto(f"http://{LOOPBACK}:{port}/")
        await expect(page.locator("#slider")).to_be_visible()
        await page.keyboard.type(f"/{switched}")
        await page.keyboard.press("Enter")
        await expect(page.locator("#detail")).to_contain_text("Open.")
        await expect(power := page.locator("#detail td").nth(1)).to_have_text("0.00 kW")
        last = await page.locator("#time").inner_text()
        await page.locator("#slider").press("Home")
        await expect(page.locator("#detail")).to_contain_text("Closed.")
        assert np.abs(float((await power.inner_text()).split()[0])) > 0
        assert await page.locator("#time").inner_text() < last
        await expect(page.locator("#warning")).to_be_hidden()
        await expect(page.locator("#login")).to_be_hidden()
        assert get(port, "/page/login", b"{}")[0] == 405
