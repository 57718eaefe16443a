"""The live page in Chromium, and the layouts behind it."""

import asyncio
import time
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from playwright.async_api import expect

from rtse.network.geometry import bus_positions
from rtse.network.zones import bus_edges
from rtse.service.web.http import serve_http
from rtse.service.web.metrics import SiteSlot
from rtse.site import load_site
from rtse_sim.broker import LOOPBACK
from rtse_sim.scenario import Event
from rtse_sim.show import DEMO
from tests.networks import OURS, network_of
from tests.service.web.desk import MARKUP, FedSite, browser_page
from tests.sites import get, metrics, needs


def eventful_site(folder):
    """A fault, an opening and a bad meter, whose id and site are named in markup."""
    demo = load_site(DEMO / "site.toml")
    points = tuple(replace(p, id=f"RTU1_{MARKUP}") if p.id == "RTU1_line.t4-t5_PA" else p for p in demo.points)
    site = replace(demo, points=points, store_file=folder / "events.sqlite", data_folder=None).with_settings(
        name=MARKUP
    )
    events = (
        Event(1.3, "fault", "line.s5-s6"),
        Event(5, "open", "line.recloser"),
        Event(6, "bad_meter", f"RTU1_{MARKUP}"),
    )
    return site, events


@needs("chromium")
async def test_the_page_shows_the_grid_and_says_when_it_is_stale(tmp_path):
    (site, events), errors, requests = eventful_site(tmp_path), [], []
    runner = (desk := await FedSite(site, events).fed(13)).runner
    slots = [SiteSlot(MARKUP, runner), SiteSlot("other")]
    async with browser_page() as page:
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        async with serve_http((LOOPBACK, 0), lambda: slots) as port:
            runner.heard_at = runner.workers.latest_at = time.monotonic() + 1000
            await page.goto(f"http://{LOOPBACK}:{port}/")
            await expect(page.locator("#status")).to_have_text("BAD DATA · 26 nodes dead")
            await expect(page.locator("#warning")).to_be_hidden()
            await expect(page.locator("#site")).to_have_text(MARKUP)
            await expect(page.locator("#alarms")).to_contain_text(f"RTU1_{MARKUP} reads")
            await expect(page.locator("#alarms")).to_contain_text("bus n0 and ")
            titles = {
                kind: await page.locator(f"#diagram {kind} title").all_text_contents()
                for kind in (".switch.open", ".suspect", ".fault", ".bus")
            }
            assert titles[".switch.open"] == ["line.recloser: open", "line.tie: open"]
            assert (f"RTU1_{MARKUP}" in titles[".suspect"], titles[".fault"]) == (True, ["line.s5-s6"])
            result = runner.workers.latest.result
            shown = dict(title.removesuffix(" pu").split(": ") for title in titles[".bus"])
            assert (shown["n3"], len(shown)) == ("dead", 59)
            assert float(shown["oak3"]) == pytest.approx(result.vm_pu[result.node_names.index("oak3.1")], abs=6e-4)
            await page.get_by_role("tab", name="Events").click()
            await expect(page.locator("#list")).to_contain_text("LG fault on a")
            await page.locator("#list tr", has_text="LG fault").get_by_role("button").click()
            await expect(page.locator("#past")).to_contain_text("During the instantaneous sag")
            sagged = dict(t.split(": ") for t in await page.locator("#diagram .bus title").all_text_contents())
            assert float(sagged["s6"].split()[0]) < 0.3 < 0.8 < float(sagged["grid"].split()[0])
            await page.click("#present")
            assert await page.evaluate("[window.run, document.images.length]") == [None, 0]
            samples = await asyncio.to_thread(metrics, port)
            assert ("rtse_alarm_since_timestamp_seconds", MARKUP, f"RTU1_{MARKUP}", "normalized_residual") in samples

            for spoil, words in (
                (lambda: setattr(runner.workers, "latest_at", time.monotonic() - 200), "no new estimate for 3 min"),
                (lambda: setattr(runner, "heard_at", time.monotonic() - 200), "no telemetry for 3 min"),
                (lambda: setattr(runner.connection, "connected", False), "no connection to the MQTT broker"),
                (lambda: setattr(slots[0], "runner", None), "this site is not running"),
            ):
                spoil()
                await expect(page.locator("#warning")).to_contain_text(f"STALE: {words}")
        await expect(page.locator("#warning")).to_contain_text("no answer from the daemon", timeout=10_000)
        await expect(page.locator("#status")).to_have_text("STALE")
    await desk.stop()
    assert errors == []
    assert all(url.startswith(f"http://{LOOPBACK}:{port}/") for url in requests)


async def test_http_is_read_only_and_node_series_are_capped(tmp_path):
    runner = (desk := await FedSite(*eventful_site(tmp_path)).fed(2)).runner
    capped = msgspec.structs.replace(runner.site.settings.http, max_node_series=10)
    runner.workers.pipeline.site = replace(
        runner.site, settings=msgspec.structs.replace(runner.site.settings, http=capped)
    )
    async with serve_http((LOOPBACK, 0), lambda: [SiteSlot("s", runner)]) as port:
        assert sum(key[0] == "rtse_node_voltage_pu" for key in await asyncio.to_thread(metrics, port)) == 10
        for route, body, code in (
            ("/", b"", 405),
            ("/page/login", b"{}", 405),
            ("/page/command", b"{}", 405),
            ("/page/data/live?window=x", None, 400),
            ("/case?format=matpower", None, 400),
            ("/case", None, 200),
            ("/page/data/trend?name=vm_pu&which=-1", None, 404),
            ("/page/..%2Fhttp.py", None, 404),
            ("/page/data/live?site=x", None, 404),
        ):
            assert (await asyncio.to_thread(get, port, route, body))[0] == code, route
    await desk.stop()


@pytest.mark.parametrize("name", [*OURS, "ieee123", "ckt7", "case118"])
def test_every_bus_gets_a_place_of_its_own_near_its_neighbours(name):
    xy, (_, one, other) = bus_positions(network_of(name)), bus_edges(network_of(name))
    assert len(np.unique(xy, axis=0)) > 0.98 * len(xy)
    assert np.median(np.linalg.norm(xy[one] - xy[other], axis=1)) <= 2 * np.ptp(xy, axis=0).max() / len(xy) ** 0.5
