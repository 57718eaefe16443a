"""The HTTP endpoint: metrics, health, and the page."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from types import SimpleNamespace
from typing import cast

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from rtse.errors import bad_input
from rtse.service.web.command_routes import CommandRoutes
from rtse.service.web.metrics import SiteCollector, SiteSlot
from rtse.service.web.page_routes import PageRoutes, Sources
from rtse.service.web.sources import LiveSource, Source
from rtse.telemetry.commands import MOST_COMMAND_BYTES

Address = tuple[str, int]
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _health_routes(slots: Callable[[], Sequence[SiteSlot]]) -> list[web.RouteDef]:
    registry = CollectorRegistry()
    registry.register(SiteCollector(slots))
    ProcessCollector(registry=registry)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        families = list(registry.collect())  # here, where nothing changes under it
        body = await asyncio.to_thread(encode, cast(Collector, SimpleNamespace(collect=lambda: families)))
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_: web.Request) -> web.Response:
        is_ready = all(slot.runner and slot.runner.connection.connected for slot in slots())
        return web.Response(text="".join(map(_summary, slots())), status=200 if is_ready else 503)

    return [web.get("/metrics", metrics), web.get("/healthz", health), web.get("/readyz", ready)]


def serve_http(address: Address, slots: Callable[[], Sequence[SiteSlot]]) -> AbstractAsyncContextManager[int]:
    """Serve these live sites, and give the port."""

    def sources() -> dict[str, Source | None]:
        running = {slot.name: LiveSource(slot.runner) for slot in slots() if slot.runner}
        return {slot.name: running.get(slot.name) for slot in slots()}

    return serve_page(address, sources, _health_routes(slots))


@asynccontextmanager
async def serve_page(address: Address, sources: Sources, more: Sequence[web.RouteDef] = ()) -> AsyncIterator[int]:
    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = web.Application(client_max_size=MOST_COMMAND_BYTES)
    app.add_routes([*CommandRoutes(sources).routes(), *PageRoutes(sources).routes(), *more])
    app.on_response_prepare.append(add_headers)
    server = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await server.setup()
    try:
        try:
            await web.TCPSite(server, *address).start()
        except OSError as error:
            cause = f"cannot listen on {address[0]}:{address[1]} ({error.strerror})"
            raise bad_input(cause, "Stop whatever uses that port, or set another under [http]") from None
        yield server.addresses[0][1]
    finally:
        await server.cleanup()


def _summary(slot: SiteSlot) -> str:
    if slot.runner is None:
        return f"{slot.name}: not running\n"
    latest, connection = slot.runner.workers.latest, slot.runner.connection
    estimate = f"{latest.result.status} at t={latest.window.t}" if latest else "no estimate yet"
    return f"{slot.name}: {'connected' if connection.connected else 'not connected'}, {estimate}\n"
