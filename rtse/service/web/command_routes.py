"""Logging in, and commands from the page.

A session is a token that the page sends in a header, and no cookie. So another site's request has no authority.
"""

import asyncio
import ipaddress
import secrets
import time
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgspec
import structlog
from aiohttp import web

from rtse.errors import InputError
from rtse.service.runner import SiteRunner
from rtse.service.web.page_routes import Sources, chosen, json_response
from rtse.service.web.passwords import is_right, read_passwords
from rtse.service.web.sources import LiveSource

_SESSION_S = 12 * 3600.0  # a shift
_ATTEMPTS_S, _MOST_BY_NAME, _MOST_BY_ADDRESS = 300.0, 5, 20  # failed logins within that time
_MOST_ATTEMPTS, _MOST_SESSIONS = 1000, 1000  # in all; they bound the memory
_FORWARDING = "Forwarded", "X-Forwarded-For", "X-Forwarded-Proto", "X-Real-IP"


class _Session(NamedTuple):
    site: str
    name: str
    hashed: str
    ends: float


class _Attempt(NamedTuple):
    at: float
    name: tuple[str, str]  # with its site
    address: str


def _refused(kind: type[web.HTTPError], message: str) -> web.HTTPError:
    body = {"outcome": "refused", "cause": "unauthorised", "message": message}
    return kind(text=msgspec.json.encode(body).decode(), content_type="application/json")


def _is_loopback(host: str | None) -> bool:
    try:
        address = ipaddress.ip_address(host or "")
    except ValueError:
        return host == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _host_of(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None


def _check_route(request: web.Request, behind_tls: bool) -> None:
    """The Host must be loopback too, or another site's name could be made to lead here."""
    headers = request.headers
    is_direct = not any(name in headers for name in _FORWARDING)
    is_local = is_direct and _is_loopback(request.remote) and _is_loopback(_host_of(f"//{request.host}"))
    if not (is_local or (behind_tls and headers.get("X-Forwarded-Proto", "").lower() == "https")):
        raise _refused(web.HTTPForbidden, "beyond loopback, commands need TLS in front and behind_tls = true")
    origin, hosts = headers.get("Origin"), (request.host, headers.get("X-Forwarded-Host"))
    is_own = origin is None or origin.partition("://")[2] in hosts
    if headers.get("Sec-Fetch-Site", "same-origin" if is_own else "") != "same-origin":
        raise _refused(web.HTTPForbidden, "the request comes from another site")
    if request.content_type != "application/json":  # no form can send this
        raise _refused(web.HTTPUnsupportedMediaType, "send JSON")


class CommandRoutes:
    def __init__(self, sources: Sources) -> None:
        self._sources, self._sessions, self._hashing = sources, dict[str, _Session](), asyncio.Lock()
        self._attempts = deque[_Attempt]()

    def routes(self) -> list[web.RouteDef]:
        return [web.post(f"/page/{handler.__name__}", handler) for handler in (self.login, self.logout, self.command)]

    async def _admitted(self, request: web.Request) -> tuple[SiteRunner, dict[str, str], dict[str, Any]]:
        """The site, its hashes as the file has them now, and the request's body."""
        source = chosen(self._sources, request)
        settings = source.site.settings.commands
        if not (isinstance(source, LiveSource) and settings.passwords):
            raise web.HTTPMethodNotAllowed("POST", (), text="HTTP is read-only here: the site has no passwords file\n")
        _check_route(request, settings.behind_tls)
        try:
            hashes = await asyncio.to_thread(read_passwords, Path(settings.passwords))
            return source.runner, hashes, msgspec.json.decode(await request.read(), type=dict[str, Any])
        except InputError as error:
            structlog.get_logger().error("the passwords cannot be read", cause=str(error))
            raise _refused(web.HTTPServiceUnavailable, "the passwords cannot be read; see the daemon's log") from None
        except (msgspec.MsgspecError, ValueError, RecursionError):
            raise _refused(web.HTTPBadRequest, "send one JSON object") from None

    def _counted(self, name: tuple[str, str], address: str) -> _Attempt:
        """An attempt counts as failed until it is known not to be, so that many at once gain nothing."""
        attempts, now = self._attempts, time.monotonic()
        while attempts and attempts[0].at < now - _ATTEMPTS_S:
            attempts.popleft()
        by_name, by_address = sum(own.name == name for own in attempts), sum(own.address == address for own in attempts)
        if by_name >= _MOST_BY_NAME or by_address >= _MOST_BY_ADDRESS or len(attempts) >= _MOST_ATTEMPTS:
            raise _refused(web.HTTPTooManyRequests, f"too many failed logins; wait {_ATTEMPTS_S / 60:.0f} minutes")
        attempts.append(attempt := _Attempt(now, name, address))
        return attempt

    async def login(self, request: web.Request) -> web.Response:
        runner, hashes, body = await self._admitted(request)
        site, name, password = runner.site.settings.name, str(body.get("name"))[:200], str(body.get("password"))
        address = request.headers.get("X-Forwarded-For", request.remote or "").rpartition(",")[2].strip()[:100]
        attempt = self._counted((site, name), address)
        async with self._hashing:
            if not await asyncio.to_thread(is_right, password, hashes.get(name)):
                structlog.get_logger().warning("login failed", site=site, address=address)
                raise _refused(web.HTTPUnauthorized, "the name or the password is wrong")
        self._attempts = deque(own for own in self._attempts if own is not attempt)
        self._sessions = dict(list(self._sessions.items())[1 - _MOST_SESSIONS :])
        self._sessions[token := secrets.token_urlsafe(32)] = _Session(site, name, hashes[name], attempt.at + _SESSION_S)
        structlog.get_logger().info("logged in", site=site, name=name, address=address)
        return json_response({"token": token, "name": name})

    async def logout(self, request: web.Request) -> web.Response:
        await self._admitted(request)
        self._sessions.pop(request.headers.get("Authorization", "").removeprefix("Bearer "), None)
        return json_response({})

    async def command(self, request: web.Request) -> web.Response:
        """Who and when are not the page's to say."""
        runner, hashes, body = await self._admitted(request)
        own = self._sessions.get(request.headers.get("Authorization", "").removeprefix("Bearer "))
        is_valid = own and (own.site, own.hashed) == (runner.site.settings.name, hashes.get(own.name))
        if not (own and is_valid and time.monotonic() < own.ends):
            raise _refused(web.HTTPUnauthorized, "log in first")
        now = time.time()
        answer = await asyncio.shield(runner.command(msgspec.json.encode(body | {"t": now, "by": own.name}), now))
        return json_response(answer, 200 if answer["outcome"] == "accepted" else 422)
