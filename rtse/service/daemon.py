"""The daemon: every site's runner and HTTP endpoint, until it is told to stop."""

import asyncio
import signal
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from typing import Any

import structlog

from rtse.errors import bad_input
from rtse.service.http import serve_http
from rtse.service.runner import SiteRunner
from rtse.service.site import Site


async def serve(sites: Sequence[Site]) -> None:
    """Runs until cancelled. Sites with the same [http] address share one endpoint."""
    names = [site.settings.name for site in sites]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise bad_input(f"two sites are named '{repeated[0]}'", "Give each site file its own name")
    runners = [SiteRunner(site) for site in sites]
    async with AsyncExitStack() as stack:
        for http in dict.fromkeys(site.settings.http for site in sites):
            port = await stack.enter_async_context(
                serve_http(http, [r for r in runners if r.site.settings.http == http])
            )
            structlog.get_logger().info("serving metrics", url=f"http://{http.host}:{port}/metrics")
        async with asyncio.TaskGroup() as tasks:
            for runner in runners:
                tasks.create_task(runner.run())


def run_until_stopped(job: Coroutine[Any, Any, None]) -> None:
    """Run a job to its end, or cancel it on SIGINT or SIGTERM."""

    async def main() -> None:
        task = asyncio.create_task(job)
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels by itself
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())
