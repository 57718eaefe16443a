"""The page on case9241pegase, in Chromium, from a daemon that is fed through Mosquitto. All share the machine."""

import asyncio
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.field import Firehose
from benchmarks.speed.frame_rate import Load, frames, stamped
from benchmarks.tables import Rows
from rtse.site import load_site
from rtse_sim.broker import LOOPBACK, free_port
from tests.service.web.desk import browser_page
from tests.sites import broker, get, metrics, rtse_process, starter_site, total, until

_PAGES, _CLICKS, _WATCH_S = 5, 20, 60
# From the event until the frame after the one that shows the picked thing's values.
_TIMED_CLICK = """async (row) => {
  const title = document.getElementById("detail-title"), link = document.querySelectorAll("#list tbody button")[row];
  const frame = () => new Promise(requestAnimationFrame), name = link.textContent, started = performance.now();
  link.click();
  const value = () => document.querySelector("#detail td:nth-child(2)").textContent;
  const isShown = () => title.textContent.endsWith(name) && /\\d/.test(value());
  do await frame(); while (!isShown());
  await frame();
  return performance.now() - started;
}"""


async def _feed(port: int, ticks: list[tuple[float, list[tuple[str, bytes]]]]) -> None:
    """The same scans, over and over."""
    hose, t = Firehose(port), time.time() // 1 + 1
    while True:
        for _, bodies in ticks:
            await asyncio.sleep(t - time.time())
            await asyncio.to_thread(hose.send, list(stamped(t, bodies)))
            t += 1


async def _opened(page: Any, http: int) -> float:
    started = time.perf_counter()
    await page.goto(f"http://{LOOPBACK}:{http}/")
    await page.wait_for_selector("#diagram .span", state="attached")
    await page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return time.perf_counter() - started


async def _measured(folder: Path) -> list[tuple[object, ...]]:
    mqtt, http = free_port(), free_port()
    path = starter_site("case9241pegase", folder, ("1883", str(mqtt)), ("9464", str(http)))
    ticks = [tick for tick in frames(load_site(path), Load(0, 1, 1), 1.0, 0.0, is_eventful=False) if tick[1]]
    async with broker(mqtt, folder), rtse_process("run", path, log=folder / "log"), browser_page() as page:
        await until(lambda: get(http, "/readyz")[0] == 200)
        feeding = asyncio.create_task(_feed(mqtt, ticks))
        await until(lambda: total(metrics(http), "rtse_windows_total", "ok") > 10)
        found: list[tuple[object, ...]] = [("First drawing, s", f"{await _opened(page, http):.2f}", "")]
        for tab in ("Voltages", "Branches", "Readings"):
            await page.get_by_role("tab", name=tab).click()
            await asyncio.sleep(1)
            taken_ms = [await page.evaluate(_TIMED_CLICK, row) for row in range(_CLICKS)]
            found.append((f"A click in {tab}, ms", f"{np.median(taken_ms):.0f}", f"{max(taken_ms):.0f}"))
        for _ in range(_PAGES - 1):
            await _opened(await page.context.browser.new_page(viewport=page.viewport_size), http)
        before = await asyncio.to_thread(metrics, http)
        await asyncio.sleep(_WATCH_S)
        after = await asyncio.to_thread(metrics, http)
        feeding.cancel()
    for label, name in (("estimated", "rtse_windows_total"), ("skipped", "rtse_windows_skipped_total")):
        found.append(
            (
                f"Windows {label} in {_WATCH_S} s of {_PAGES} pages",
                f"{total(after, name) - total(before, name):.0f}",
                "",
            )
        )
    return found


def rows() -> Rows:
    yield "Of the page", "Median, or count", "Most"
    with tempfile.TemporaryDirectory() as folder:
        yield from asyncio.run(_measured(Path(folder)))
