"""Site files."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, structs

from rtse.arrays import Floats
from rtse.corrections import corrected_points, read_corrections
from rtse.errors import bad_input
from rtse.estimation.options import Options, checked_options
from rtse.files import code_page, read_toml
from rtse.limits import Limit, read_limits, voltage_limits_pu, with_ratings
from rtse.network.corrections import corrected_network
from rtse.network.model import Network
from rtse.network.readers import load_network
from rtse.quality.harmonics.study import Study, read_study
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.trigger import EventSettings
from rtse.telemetry.devices import DeviceSettings
from rtse.telemetry.gateways import Gateway, GatewayError, Gateways, GatewaySettings
from rtse.telemetry.points import Point
from rtse.telemetry.snapshots import read_snapshot
from rtse.telemetry.windows import WindowSettings

Text = Annotated[str, Meta(min_length=1)]
PerUnit = Annotated[float, Meta(ge=0, le=2)]


class MqttSettings(Struct, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 1883
    version: Literal["auto", "3.1.1", "5"] = "auto"
    username: Text | None = None
    password_env: Text | None = None
    password_file: Text | None = None
    tls: bool = False
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    max_packet_bytes: Annotated[int, Meta(ge=1000)] | None = None


class HttpSettings(Struct, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 9464  # 0 takes any free port
    max_node_series: Annotated[int, Meta(ge=0)] = 300


class RecordingSettings(Struct, frozen=True):
    enabled: bool = True
    rotate_s: Annotated[float, Meta(ge=1)] = 3600.0
    max_mb: Annotated[float, Meta(ge=0.01)] = 1000.0
    keep_days: Annotated[float, Meta(gt=0)] = 7.0


class PublishSettings(Struct, frozen=True):
    state_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0


class HarmonicSettings(Struct, frozen=True):
    every_s: Annotated[float, Meta(ge=0.001, le=1e6)] = 3.0
    study: Text | None = None
    method: Literal["l1", "wls"] | None = None


class LimitSettings(Struct, frozen=True):
    frames_per_s: Annotated[float, Meta(ge=1)] = 5000.0
    mb_per_s: Annotated[float, Meta(ge=0.001)] = 20.0


class AlarmSettings(Struct, frozen=True):
    raise_after: Annotated[int, Meta(ge=1)] = 3  # windows
    clear_after: Annotated[int, Meta(ge=1)] = 3
    vm_min_pu: PerUnit = 0.9
    vm_max_pu: PerUnit = 1.1
    vm_hysteresis_pu: PerUnit = 0.005
    max_loading: Annotated[float, Meta(gt=0, le=1e6)] = 1.0
    loading_hysteresis: PerUnit = 0.02
    default_ratings: bool = False
    limits: Text | None = None
    priorities: dict[str, Literal["high", "medium", "low"]] = {}


class CommandSettings(Struct, frozen=True):
    mqtt: bool = False
    passwords: Text | None = None
    behind_tls: bool = False


class SiteSettings(Struct, frozen=True):
    name: Text
    network: Text
    points: Text
    data: Text | None = None
    corrections: Text | None = None
    mqtt: MqttSettings = MqttSettings()
    window: WindowSettings = WindowSettings()
    publish: PublishSettings = PublishSettings()
    http: HttpSettings = HttpSettings()
    estimator: Options = Options()
    harmonics: HarmonicSettings = HarmonicSettings()
    alarms: AlarmSettings = AlarmSettings()
    commands: CommandSettings = CommandSettings()
    events: EventSettings = EventSettings()
    recording: RecordingSettings = RecordingSettings()
    limits: LimitSettings = LimitSettings()
    devices: tuple[DeviceSettings, ...] = ()
    gateways: tuple[GatewaySettings, ...] = ()
    encoding: Text | None = None  # of the site's text files that are not Unicode


@dataclass(frozen=True, eq=False)
class Site:
    settings: SiteSettings
    network_file: Path
    network: Network
    points: tuple[Point, ...]
    store_file: Path | None = None
    data_folder: Path | None = None  # for recordings, and what is kept across a restart
    harmonic_study: Study | None = None
    loaded_at: float = field(default_factory=time.time)
    limits: tuple[Limit, ...] = ()

    @cached_property
    def point_index(self) -> dict[str, int]:
        return {point.id: k for k, point in enumerate(self.points)}

    @cached_property
    def voltage_limits_pu(self) -> Floats:
        """By bus, the lowest and the highest. Raises InputError."""
        alarms = self.settings.alarms
        return voltage_limits_pu(self.network, self.limits, (alarms.vm_min_pu, alarms.vm_max_pu))

    @cached_property
    def voltmeters(self) -> Voltmeters:
        return Voltmeters(self.network, self.points, live=True)

    @cached_property
    def gateways(self) -> Gateways:
        return Gateways(self.settings.name, self.settings.gateways, self.points)

    def with_settings(self, **tables: Any) -> "Site":
        return replace(self, settings=structs.replace(self.settings, **tables))

    def topic(self, rest: str) -> str:
        return f"rtse/{self.settings.name}/{rest}"


def data_folder(path: Path, settings: SiteSettings) -> Path:
    if settings.data is None and (root := os.environ.get("RTSE_DATA")):
        return Path(root) / f"{settings.name}.data"
    return path.parent / (settings.data or f"{path.stem}.data")


def store_file(path: Path, settings: SiteSettings) -> Path:
    store = settings.events.store
    return path.parent / store if store else data_folder(path, settings) / "events.sqlite"


def _completed(path: Path, mqtt: MqttSettings) -> MqttSettings:
    mqtt = structs.replace(mqtt, username=os.environ.get("RTSE_MQTT_USERNAME") or mqtt.username)
    if mqtt.password_env and mqtt.password_file:
        raise bad_input("[mqtt] has both password_env and password_file", "Keep one", path)
    if (mqtt.password_env or mqtt.password_file) and not mqtt.username:
        raise bad_input("[mqtt] has a password but no username", "Add the username", path)
    if mqtt.key_file and not mqtt.cert_file:
        raise bad_input("[mqtt] has key_file but no cert_file", "Add the certificate", path)
    keys = [key for key in ("password_file", "ca_file", "cert_file", "key_file") if getattr(mqtt, key)]
    return structs.replace(mqtt, **{key: str(path.parent / getattr(mqtt, key)) for key in keys})


def load_settings(path: Path) -> tuple[SiteSettings, tuple[Point, ...]]:
    """All that a bridge needs."""
    settings = read_toml(path, SiteSettings)
    if set(settings.name) & set("/+#") or not settings.name.isprintable() or len(settings.name) > 200:
        cause = f"the name {settings.name!r} cannot be one level of an MQTT topic"
        raise bad_input(cause, "Use up to 200 printable characters, without / + or #", path)
    if settings.alarms.vm_min_pu >= settings.alarms.vm_max_pu:
        raise bad_input("vm_min_pu is not below vm_max_pu", "Correct the limits under [alarms]", path)
    for table in settings.gateways:
        try:
            Gateway(table)
        except GatewayError as error:
            raise bad_input(f"[[gateways]] for '{table.topic}': {error.args[0]}", error.args[1], path) from None
    for device in settings.devices:
        if "/" not in device.match and not device.match.startswith("*"):
            remedy = f'Begin with the source, as in match = "scada/{device.match}"'
            raise bad_input(f"[[devices]]: '{device.match}' can match no device", remedy, path)
    passwords = settings.commands.passwords and str(path.parent / settings.commands.passwords)
    commands = structs.replace(settings.commands, passwords=passwords)
    settings = structs.replace(settings, mqtt=_completed(path, settings.mqtt), commands=commands)
    with code_page(settings.encoding):
        return settings, read_snapshot(path.parent / settings.points).points


def load_site(path: Path, options: Mapping[str, Any] | None = None, corrections: Path | None = None) -> Site:
    """`options` replace the keys of its [estimator] table, and `corrections` the table that it names."""
    site = load_uncorrected_site(path, options)
    if table := corrections or (site.settings.corrections and path.parent / site.settings.corrections):
        with code_page(site.settings.encoding):
            found = read_corrections(table)
        network = corrected_network(site.network, found)
        return replace(site, network=network, points=corrected_points(site.network, site.points, found))
    return site


def load_uncorrected_site(path: Path, options: Mapping[str, Any] | None = None) -> Site:
    settings, points = load_settings(path)
    if options:
        settings = structs.replace(
            settings, estimator=checked_options(structs.asdict(settings.estimator) | dict(options))
        )
    network_file = path.parent / settings.network
    with code_page(settings.encoding):
        limits = tuple(read_limits(path.parent / settings.alarms.limits)) if settings.alarms.limits else ()
        network = with_ratings(load_network(network_file), limits, settings.alarms.default_ratings)
        study = read_study(path.parent / settings.harmonics.study) if settings.harmonics.study else None
    places = store_file(path, settings), data_folder(path, settings)
    site = Site(settings, network_file, network, points, *places, study, limits=limits)
    site.voltage_limits_pu  # noqa: B018 (a faulty row is told now)
    return site
