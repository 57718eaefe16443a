"""Connecting to an MQTT broker: passwords, TLS, and telling why it failed."""

import os
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Literal

import aiomqtt

from rtse.errors import bad_input
from rtse.files import read_bytes, unmarked
from rtse.service.mqtt.aiomqtt_hooks import Client, HungUpError
from rtse.service.mqtt.paho_hooks import OnMessages, Pace
from rtse.site import MqttSettings

Cause = Literal["unreachable", "credentials", "tls", "acl", "lost"]
_UNSUPPORTED_VERSION, _BAD_PASSWORD, _NOT_AUTHORISED = 132, 134, 135  # MQTT 5's reason codes
_VERSIONS = {"3.1.1": aiomqtt.ProtocolVersion.V311, "5": aiomqtt.ProtocolVersion.V5}


class BrokerError(Exception):
    """Its text names the cause and the remedy, and never holds a secret."""

    def __init__(self, cause: Cause, text: str) -> None:
        super().__init__(text)
        self.cause = cause


def _password(settings: MqttSettings) -> str | None:
    if settings.password_file:
        return unmarked(read_bytes(Path(settings.password_file))).decode(errors="replace").rstrip("\r\n")
    if settings.password_env and settings.password_env not in os.environ:
        # The name is not repeated, in case someone wrote the password itself there.
        raise bad_input("the variable that password_env names is not set", "Set it to the broker's password")
    return os.environ[settings.password_env] if settings.password_env else None


def _tls(settings: MqttSettings) -> ssl.SSLContext | None:
    if not (settings.tls or settings.ca_file or settings.cert_file):
        return None
    file = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if file := settings.cert_file:
            context.load_cert_chain(file, settings.key_file, password="")  # never a prompt
    except OSError as error:
        remedy = "Give PEM files under [mqtt], with a key that fits the certificate and is not encrypted"
        raise bad_input(f"cannot be used for TLS ({error.strerror})", remedy, Path(file) if file else None) from None
    return context


def check_secrets(settings: MqttSettings) -> None:
    """Raises InputError."""
    _password(settings)
    _tls(settings)


def _explained(error: aiomqtt.MqttError, settings: MqttSettings, secure: bool) -> BrokerError:
    broker, text = f"the broker at {settings.host}:{settings.port}", str(error)
    if getattr(getattr(error, "rc", None), "value", None) in (_BAD_PASSWORD, _NOT_AUTHORISED):
        who = (
            f"the user name '{settings.username}' or its password"
            if settings.username
            else "a client with no user name"
        )
        return BrokerError("credentials", f"{broker} refused {who} as not authorised; check [mqtt]")
    if "CERTIFICATE_VERIFY_FAILED" in text:
        why = text.partition("verify failed: ")[2].partition(" (_ssl")[0]
        return BrokerError("tls", f"the certificate of {broker} is not trusted ({why}); check ca_file and host")
    if secure and (isinstance(error, HungUpError) or "SSL" in text or "EOF" in text or "reset" in text):
        remedy = "check that it takes TLS on this port, and trusts the client certificate in cert_file"
        return BrokerError("tls", f"{broker} ended the TLS connection ({text or 'no reason given'}); {remedy}")
    if isinstance(error, HungUpError):
        return BrokerError("unreachable", f"{broker} hung up at once; if it wants TLS, set tls = true")
    return BrokerError("unreachable", f"no connection to {broker} ({text})")


@asynccontextmanager
async def connected(
    settings: MqttSettings,
    will: aiomqtt.Will | None = None,
    on_messages: OnMessages | None = None,
    pace: Pace | None = None,
) -> AsyncIterator[Client]:
    """Raises BrokerError if it cannot connect. Secrets are read each time, so that they can be renewed.

    `on_messages` is given the messages as they are read, so that the socket is the only backlog.
    """
    versions = ["5", "3.1.1"] if settings.version == "auto" else [settings.version]
    async with AsyncExitStack() as stack:
        for version in versions:
            context = _tls(settings)
            client = Client(
                settings.host,
                settings.port,
                username=settings.username,
                password=_password(settings),
                protocol=_VERSIONS[version],
                tls_context=context,
                will=will,
                keepalive=15,
                socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            )
            if on_messages:
                client.read_in_bulk(on_messages, pace or Pace())
            try:
                await stack.enter_async_context(client)
            except (aiomqtt.MqttError, UnicodeError) as error:
                code = getattr(getattr(error, "rc", None), "value", None)
                too_old = code == _UNSUPPORTED_VERSION or isinstance(error, HungUpError) or "timed out" in str(error)
                client.abandon()
                if not too_old or version == versions[-1]:
                    raise _explained(error, settings, context is not None) from None  # type: ignore[arg-type]
            else:
                yield client
                return


@asynccontextmanager
async def publisher(settings: MqttSettings) -> AsyncIterator[Client]:
    """For a command that gives up at the first failure. Raises InputError."""
    try:
        async with connected(settings) as client:
            yield client
    except (BrokerError, aiomqtt.MqttError) as error:
        raise bad_input(str(error), "Start a broker there, or correct [mqtt] in the site file") from None
