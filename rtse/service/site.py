"""Site files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from rtse.errors import bad_input
from rtse.estimation.options import Options
from rtse.files import read_toml
from rtse.network import load_network
from rtse.network.model import Network
from rtse.quality.trigger import EventSettings
from rtse.telemetry.points import Point, read_snapshot
from rtse.telemetry.windows import WindowSettings

Text = Annotated[str, Meta(min_length=1)]
PerUnit = Annotated[float, Meta(ge=0, le=2)]


class MqttSettings(Struct, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 1883


class HttpSettings(Struct, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 9464  # 0 takes any free port


class AlarmSettings(Struct, frozen=True):
    raise_after: Annotated[int, Meta(ge=1)] = 3  # windows
    clear_after: Annotated[int, Meta(ge=1)] = 3
    vm_min_pu: PerUnit = 0.9
    vm_max_pu: PerUnit = 1.1
    vm_hysteresis_pu: PerUnit = 0.005


class SiteSettings(Struct, frozen=True):
    name: Text
    network: Text
    points: Text
    mqtt: MqttSettings = MqttSettings()
    window: WindowSettings = WindowSettings()
    http: HttpSettings = HttpSettings()
    estimator: Options = Options()
    alarms: AlarmSettings = AlarmSettings()
    events: EventSettings = EventSettings()


@dataclass(frozen=True)
class Site:
    settings: SiteSettings
    network_file: Path
    network: Network
    points: tuple[Point, ...]
    store_file: Path | None = None

    def topic(self, rest: str) -> str:
        return f"rtse/{self.settings.name}/{rest}"


def store_file(path: Path, settings: SiteSettings) -> Path:
    return path.parent / (settings.events.store or f"{path.stem}.events.sqlite")


def load_site(path: Path) -> Site:
    settings = read_toml(path, SiteSettings)
    if set(settings.name) & set("/+#") or not settings.name.isprintable() or len(settings.name) > 200:
        cause = f"the name {settings.name!r} cannot be one level of an MQTT topic"
        raise bad_input(cause, "Use up to 200 printable characters, without / + or #", path)
    if settings.alarms.vm_min_pu >= settings.alarms.vm_max_pu:
        raise bad_input("vm_min_pu is not below vm_max_pu", "Correct the limits under [alarms]", path)
    points = read_snapshot(path.parent / settings.points).points
    network_file = path.parent / settings.network
    return Site(settings, network_file, load_network(network_file), points, store_file(path, settings))
