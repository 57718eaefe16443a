"""The read-only HTTP endpoint: metrics, health, and the live page."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from importlib.resources import files
from types import SimpleNamespace
from typing import Any, cast

import msgspec
from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from rtse.errors import bad_input
from rtse.service.runner import SiteRunner
from rtse.service.web import view
from rtse.service.web.metrics import SiteCollector, SiteSlot

Address = tuple[str, int]
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _json(body: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(body, enc_hook=float), content_type="application/json")


def _application(slots: Callable[[], Sequence[SiteSlot]]) -> web.Application:
    registry = CollectorRegistry()
    registry.register(SiteCollector(slots))
    ProcessCollector(registry=registry)
    page = {
        file.name: file.read_bytes() for file in files("rtse.service.web").joinpath("page").iterdir() if file.is_file()
    }

    def chosen(request: web.Request) -> SiteRunner:
        for slot in slots():
            if slot.runner and slot.name == request.query.get("site"):
                return slot.runner
        raise web.HTTPNotFound(text="no such site is running\n")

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

    async def sites(_: web.Request) -> web.Response:
        return _json([{"name": slot.name, "running": slot.runner is not None} for slot in slots()])

    async def layout(request: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(view.layout, chosen(request).site))

    async def live(request: web.Request) -> web.Response:
        runner = chosen(request)
        site, outcome, now = runner.site, runner.workers.latest, view.condition(runner)
        state = await asyncio.to_thread(view.state, site, outcome) if outcome else None
        return _json(now | {"state": state})

    async def static(request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in page:
            raise web.HTTPNotFound
        return web.Response(body=page[name], content_type=_TYPES[name.rpartition(".")[2]], charset="utf-8")

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = web.Application(client_max_size=1024)
    routes = {"/metrics": metrics, "/healthz": health, "/readyz": ready, "/": static, "/page/{name}": static}
    routes |= {"/page/data/sites": sites, "/page/data/layout": layout, "/page/data/live": live}
    app.add_routes([web.get(route, handler) for route, handler in routes.items()])
    app.on_response_prepare.append(add_headers)
    return app


@asynccontextmanager
async def serve_http(address: Address, slots: Callable[[], Sequence[SiteSlot]]) -> AsyncIterator[int]:
    """Serve these sites, and give the port."""
    server = web.AppRunner(_application(slots), access_log=None, shutdown_timeout=1)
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
