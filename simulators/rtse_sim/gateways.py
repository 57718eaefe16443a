"""A frame as Telegraf, Node-RED or Kepware would publish it. config/gateways.toml reads each of them."""

from collections.abc import Mapping
from typing import Any, Literal

Format = Literal["rtse", "telegraf", "node-red", "kepware"]


def in_format(
    form: Format, site: str, topic: str, frame: dict[str, Any], kinds: Mapping[str, str]
) -> list[tuple[str, Any]]:
    """Topics and payloads."""
    if form == "rtse":
        return [(topic, frame)]
    device, milliseconds = topic.rpartition("/")[2], round(1000 * frame["t"])
    values = {name: bool(value) if kinds[name] == "status" else value for name, value in frame["values"].items()}
    if form == "telegraf":
        metric = {"fields": values, "name": "modbus", "tags": {"host": site, "name": device}, "timestamp": milliseconds}
        return [(f"telegraf/{site}/modbus", metric)]
    if form == "node-red":
        return [(f"nodered/{device}/{name}", value) for name, value in values.items()]
    records = [{"id": f"{site}.{device}.{name}", "v": v, "q": True, "t": milliseconds} for name, v in values.items()]
    return [("iotgateway", {"timestamp": milliseconds, "values": records})] if records else []
