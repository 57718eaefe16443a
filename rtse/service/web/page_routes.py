"""The page's files, and the data that it asks for. Nothing here changes anything."""

import asyncio
import math
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from rtse.errors import InputError
from rtse.export import FORMATS, exported, format_for
from rtse.service.history import View, columns_of
from rtse.service.web.layout import edition, layout
from rtse.service.web.sources import Source

Sources = Callable[[], dict[str, Source | None]]  # by name; None for a site that is not running
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml", "txt": "text/plain"}
_NOT_OF_THE_STATE = "alarms", "commands", "devices"


def json_response(body: Any, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(body, enc_hook=float), content_type="application/json", status=status)


def chosen(sources: Sources, request: web.Request) -> Source:
    """Where there is one site, it need not be named."""
    every = sources()
    if source := every.get(request.query.get("site", next(iter(every), "") if len(every) == 1 else "")):
        return source
    raise web.HTTPNotFound(text="no such site is running\n")


def _number(request: web.Request, name: str) -> float | None:
    try:
        found = float(request.query[name]) if name in request.query else None
    except ValueError:
        found = math.nan
    if found is not None and not math.isfinite(found):
        raise web.HTTPBadRequest(text=f"{name} is not a number\n")
    return found


def _devices(view: View) -> list[tuple[str, str, float | None]]:
    known = zip(view.about["devices"][:], view.device_age_s.tolist(), strict=False)
    return [(device.name, device.settings.reporting, None if math.isnan(age_s) else age_s) for device, age_s in known]


class PageRoutes:
    def __init__(self, sources: Sources) -> None:
        self._sources, self._exporting = sources, asyncio.Lock()
        self._files = {file.name: file.read_bytes() for file in files(__package__).joinpath("page").iterdir()}

    def routes(self) -> list[web.RouteDef]:
        routes: dict[str, Handler] = {"/": self.file, "/page/{name}": self.file, "/case": self.case}
        for name in ("sites", "layout", "live", "trend", "journal", "event"):
            routes[f"/page/data/{name}"] = getattr(self, name)
        return [web.get(route, handler) for route, handler in routes.items()]

    async def file(self, request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in self._files:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=_TYPES[name.rpartition(".")[2]], charset="utf-8")

    async def sites(self, _: web.Request) -> web.Response:
        return json_response([{"name": name, "running": bool(source)} for name, source in self._sources().items()])

    async def layout(self, request: web.Request) -> web.Response:
        body = await asyncio.to_thread(layout, chosen(self._sources, request).site)
        return web.Response(body=body, content_type="application/json")

    async def live(self, request: web.Request) -> web.Response:
        """The length of a JSON text in four bytes, that text, and then the `columns` asked for as 32-bit floats."""
        source, window = chosen(self._sources, request), _number(request, "window")
        view = await source.view(None if window is None else int(window))
        site, wanted = source.site, request.query.get("columns", "").split(",")
        slices = {name: own for name, own in columns_of(site).slices.items() if name in wanted and view}
        head = source.condition(view) | {"edition": edition(site), "columns": list(slices), "state": None}
        head["takes_commands"] = bool(site.settings.commands.passwords) and "windows" not in head
        if view:
            head["state"] = {name: value for name, value in view.about.items() if name not in _NOT_OF_THE_STATE}
            head["devices"] = _devices(view) if "sender" in slices else None
        text = msgspec.json.encode(head, enc_hook=float)
        text += b" " * (-len(text) % 4)
        numbers = [view.numbers[own].astype("<f4", copy=False).tobytes() for own in slices.values() if view]
        return web.Response(body=b"".join([len(text).to_bytes(4, "little"), text, *numbers]))

    async def trend(self, request: web.Request) -> web.Response:
        history, query, until_t = chosen(self._sources, request).history, request.query, _number(request, "until")
        if not history.views:
            return json_response([[], []])
        try:
            return json_response(history.trend(query["name"], query["which"], until_t or history.views[-1].t))
        except (KeyError, ValueError):
            raise web.HTTPNotFound(text="nothing of that name has a trend\n") from None

    async def journal(self, request: web.Request) -> web.Response:
        return json_response(await chosen(self._sources, request).journal(_number(request, "until") or math.inf))

    async def event(self, request: web.Request) -> web.Response:
        try:
            return json_response(await chosen(self._sources, request).event_voltages(request.query.get("id", "")))
        except InputError as error:
            raise web.HTTPServiceUnavailable(text=f"{error.faults[0].cause}\n") from None

    async def case(self, request: web.Request) -> web.Response:
        """One at a time, since a large feeder's takes seconds."""
        source = chosen(self._sources, request)
        await source.view(None)
        if not (outcome := source.solved()):
            raise web.HTTPServiceUnavailable(text="there has been no estimate yet\n")
        try:
            name = format_for(outcome.site.network, request.query.get("format"))
            async with self._exporting:
                case = await asyncio.to_thread(exported, outcome.result, name)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error.faults[0].cause}. {error.faults[0].remedy}.\n") from None
        headers = {"Content-Disposition": f'attachment; filename="case{outcome.window.t:.0f}{FORMATS[name]}"'}
        return web.Response(text=case.text, headers=headers)
