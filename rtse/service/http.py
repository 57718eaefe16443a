"""The read-only HTTP endpoint."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder

from rtse.errors import bad_input
from rtse.service.metrics import SiteCollector
from rtse.service.runner import SiteRunner
from rtse.service.site import HttpSettings


@asynccontextmanager
async def serve_http(settings: HttpSettings, runners: Sequence[SiteRunner]) -> AsyncIterator[int]:
    """Serve these sites, and give the port."""
    registry = CollectorRegistry()
    registry.register(SiteCollector(runners))
    ProcessCollector(registry=registry)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_: web.Request) -> web.Response:
        return web.Response(text=_summary(runners), status=200 if all(r.link.connected for r in runners) else 503)

    async def index(_: web.Request) -> web.Response:
        return web.Response(text=f"{_summary(runners)}\n/metrics\n/healthz\n/readyz\n")

    app = web.Application()
    app.add_routes(
        [web.get("/", index), web.get("/metrics", metrics), web.get("/healthz", health), web.get("/readyz", ready)]
    )
    server = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await server.setup()
    try:
        try:
            await web.TCPSite(server, settings.host, settings.port).start()
        except OSError as error:
            cause = f"cannot listen on {settings.host}:{settings.port} ({error.strerror})"
            raise bad_input(cause, "Stop whatever uses that port, or set another under [http]") from None
        yield server.addresses[0][1]
    finally:
        await server.cleanup()


def _summary(runners: Sequence[SiteRunner]) -> str:
    return "".join(
        f"{runner.site.settings.name}: {'connected' if runner.link.connected else 'not connected'}, "
        + (f"{runner.latest.result.status} at t={runner.latest.window.t}\n" if runner.latest else "no estimate yet\n")
        for runner in runners
    )
