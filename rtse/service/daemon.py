"""The daemon: every site's runner and HTTP endpoint, until it is told to stop. One site's failure is its own."""

import asyncio
import gc
import hashlib
import signal
import sys
from collections import Counter
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import structlog

from rtse.errors import InputError, bad_input
from rtse.files import read_toml
from rtse.pipeline.pipeline import Pipeline
from rtse.service.mqtt.client import check_secrets
from rtse.service.runner import SiteRunner, prepared_pipeline
from rtse.service.web.http import Address, serve_http
from rtse.service.web.metrics import SiteSlot
from rtse.service.web.passwords import read_passwords
from rtse.site import HttpSettings, Site, SiteSettings, load_site

_RESTART_S = 5.0  # so that a site which crashes at once does not spin
_TURN_S = 0.0002  # that a thread may keep the others waiting; Python's own is a third of a PMU's period


def site_files(paths: Sequence[Path], shard: tuple[int, int] = (0, 1)) -> list[Path]:
    """A folder stands for its *.toml and */site.toml. A site stays on its shard when others come and go."""
    files = []
    for path in paths:
        found = sorted([*path.glob("*.toml"), *path.glob("*/site.toml")]) if path.is_dir() else [path]
        # Kubernetes keeps further copies of a mounted file in folders such as ..data.
        if not (
            found := [file for file in found if file.parent == path or file is path or file.parent.name[:2] != ".."]
        ):
            raise bad_input("the folder holds no site file", "Put NAME.toml or NAME/site.toml in it", path)
        files += found

    def owner(file: Path) -> int:
        return max(
            range(shard[1]), key=lambda k: hashlib.sha256(f"{k} {_label(file)}".encode(errors="replace")).digest()
        )

    return [file for file in files if owner(file) == shard[0]]


def _label(file: Path) -> str:
    return file.absolute().parent.name if file.name == "site.toml" else file.stem


def _lasting(site: Site) -> tuple[Any, ...]:
    """What a runner cannot change while it runs."""
    return (
        site.settings.name,
        site.settings.mqtt,
        site.settings.recording,
        site.data_folder,
        site.gateways.subscriptions,
    )


@dataclass(eq=False)
class _SupervisedSlot(SiteSlot):
    task: asyncio.Task[None] | None = None

    async def stop(self) -> None:
        if self.task:
            self.task.cancel()
            await asyncio.wait([self.task])
        self.task = self.runner = None


class Daemon:
    def __init__(
        self,
        paths: Sequence[Path],
        shard: tuple[int, int] = (0, 1),
        http: Address | None = None,
        options: Mapping[str, Any] | None = None,
        corrections: Path | None = None,
    ) -> None:
        self._paths, self._shard, self._http, self._options = paths, shard, http, options
        self._corrections = corrections
        self._slots: dict[Path, _SupervisedSlot] = {}
        self._endpoints: set[Address] = set()
        self._stack = AsyncExitStack()
        self._log = structlog.get_logger()

    async def run(self) -> None:
        """Runs until cancelled, and reads the site files again on SIGHUP. Raises InputError if no site can start."""
        hung_up = asyncio.Event()
        if hasattr(signal, "SIGHUP"):
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
        files = site_files(self._paths, self._shard)
        _refuse_namesakes(files)
        async with self._stack:
            try:
                errors = await self._apply(files, quiet=len(files) == 1)
                if errors and len(errors) == len(files):
                    raise InputError(*(fault for error in errors for fault in error.faults))
                if not files:
                    self._log.warning("no site falls to this shard")
                    await self._listen(self._address(HttpSettings()))
                while await hung_up.wait():
                    hung_up.clear()
                    try:
                        await self._apply(site_files(self._paths, self._shard))
                    except InputError as error:
                        self._log.error("nothing reloaded", cause=str(error))
            finally:
                await asyncio.gather(*(slot.stop() for slot in self._slots.values()))

    def _address(self, settings: HttpSettings) -> Address:
        return self._http or (settings.host, settings.port)

    async def _apply(self, files: list[Path], quiet: bool = False) -> list[InputError]:
        for file in self._slots.keys() - set(files):
            await self._slots.pop(file).stop()
        errors, known = [], set(self._slots)
        self._slots |= {file: _SupervisedSlot(_label(file)) for file in files if file not in known}
        for file, slot in list(self._slots.items()):
            try:
                await self._start(slot, await asyncio.to_thread(_loaded, file, self._options, self._corrections))
                slot.problem = None
            except InputError as error:
                errors.append(error)
                slot.problem = str(error)
                if not quiet:
                    event = "reload failed; the site goes on as it was" if slot.runner else "site not started"
                    self._log.error(event, site=slot.name, cause=slot.problem)
            if file in known:
                slot.reloads["failed" if slot.problem else "done"] += 1
        # A full collection would otherwise walk every model and library, and stall several windows.
        gc.unfreeze()
        gc.collect()
        gc.freeze()
        return errors

    async def _start(self, slot: _SupervisedSlot, pipeline: Pipeline) -> None:
        name = pipeline.site.settings.name
        if any(other.runner and other.name == name for other in self._slots.values() if other is not slot):
            raise _namesakes(name)
        await self._listen(address := self._address(pipeline.site.settings.http))
        slot.name, slot.address = name, address
        if slot.runner and _lasting(slot.runner.site) == _lasting(pipeline.site):
            await slot.runner.reload(pipeline)
            self._log.info("site reloaded", site=name)
        else:
            await slot.stop()
            slot.runner = SiteRunner(pipeline)
            slot.task = asyncio.create_task(self._supervise(slot))

    async def _listen(self, address: Address) -> None:
        def slots() -> list[SiteSlot]:
            return [slot for slot in self._slots.values() if slot.address in (address, None)]

        if address not in self._endpoints:
            port = await self._stack.enter_async_context(serve_http(address, slots))
            self._endpoints.add(address)
            self._log.info("serving the live page, and /metrics", url=f"http://{address[0]}:{port}/")

    async def _supervise(self, slot: _SupervisedSlot) -> None:
        while runner := slot.runner:
            try:
                await runner.run()
            except Exception:  # whatever it was, the other sites go on
                self._log.exception("site failed; restarting it", site=slot.name)
            slot.runner, slot.crashes = None, slot.crashes + 1
            while slot.runner is None:
                await asyncio.sleep(_RESTART_S)
                with suppress(InputError):
                    slot.runner = SiteRunner(await asyncio.to_thread(Pipeline, runner.site))


def _loaded(file: Path, options: Mapping[str, Any] | None, corrections: Path | None) -> Pipeline:
    try:
        site = load_site(file, options, corrections)
        check_secrets(site.settings.mqtt)
        if site.settings.commands.passwords:
            read_passwords(Path(site.settings.commands.passwords))
        return prepared_pipeline(site)
    except InputError:
        raise
    except Exception as error:
        structlog.get_logger().exception("a fault in rtse itself", file=str(file))
        raise bad_input(f"loading it failed ({type(error).__name__})", "Report the log above", file) from None


def _namesakes(name: str) -> InputError:
    return bad_input(f"two sites are named '{name}'", "Give each site file its own name")


def _refuse_namesakes(files: list[Path]) -> None:
    names: Counter[str] = Counter()
    for file in files:
        with suppress(InputError):
            names[read_toml(file, SiteSettings).name] += 1
    if repeated := [name for name, count in names.items() if count > 1]:
        raise _namesakes(repeated[0])


def run_until_stopped(job: Coroutine[Any, Any, None]) -> None:
    """Run a job to its end, or cancel it on SIGINT or SIGTERM."""

    async def main() -> None:
        task = asyncio.create_task(job)
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels by itself
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    sys.setswitchinterval(_TURN_S)
    asyncio.run(main())
