"""A browser, and a site that is fed its frames directly, with no broker and at the test's own pace."""

import asyncio
import shutil
import time
from contextlib import asynccontextmanager

import msgspec
from playwright.async_api import async_playwright

from rtse.pipeline.pipeline import Pipeline
from rtse.service.runner import SiteRunner
from rtse.service.web.http import serve_http
from rtse.service.web.metrics import SiteSlot
from rtse.telemetry.recording import Entry
from rtse_sim.broker import LOOPBACK
from rtse_sim.field import Field
from rtse_sim.scenario import Scenario
from tests.sites import until

MARKUP = '<img src=x onerror="window.run=1">&"\\'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
PASSWORD = "a test's own"


@asynccontextmanager
async def browser_page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        yield await browser.new_page(viewport={"width": 1600, "height": 900})
        await browser.close()


class FedSite:
    """Its clock is ahead of the host's, so that a command, which the host stamps, closes no window."""

    def __init__(self, site, events=(), ahead_s=600):
        self.runner = SiteRunner(Pipeline(site))
        self._ticks = Field(site, Scenario(event=events, pmu_hz=1)).ticks(int(time.time()) + ahead_s, None)
        self._task = asyncio.create_task(self.runner.workers.run())
        self.runner.connection.connected = True

    async def fed(self, seconds):
        runner, first_t = self.runner, None
        while first_t is None or tick.t < first_t + seconds:  # noqa: F821
            tick = next(self._ticks)
            first_t = first_t or tick.t
            runner._gathered += [Entry(tick.t + 0.01, topic, msgspec.json.encode(body)) for topic, body in tick.frames]
            runner.take_gathered()
            runner.workers.collect_events(tick.t)
            await until(lambda: runner.workers.finished)
            runner._viewed = runner._viewed[0], 0
            await runner.newest_view()
        runner.heard_at = runner.workers.latest_at = time.monotonic() + 1000
        return self

    @asynccontextmanager
    async def served(self):
        async with serve_http((LOOPBACK, 0), lambda: [SiteSlot(self.runner.site.settings.name, self.runner)]) as port:
            yield f"http://{LOOPBACK}:{port}"
        await self.stop()

    async def stop(self):
        self._task.cancel()
        await asyncio.wait([self._task])
