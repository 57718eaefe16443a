"""An operator's commands: their form, and those that are in force. Time comes in as arguments."""

import math
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Struct, structs

from rtse.errors import suggest
from rtse.telemetry.frames import too_deep
from rtse.telemetry.stamps import stamp_of

Action = Literal["exclude", "enter", "override", "release", "acknowledge", "shelve"]
Name = Annotated[str, Meta(min_length=1, max_length=500)]
Target = tuple[str, ...]
MOST_COMMAND_BYTES = 8192
STALE_S = 60.0  # a command that is older, or further ahead, was not meant for the present
_MOST_IDS, _MOST_ON_ALARMS = 1000, 1000  # that are remembered; they bound the checkpoint
_FIELDS = {  # beyond t, id, by and action: those that each action needs, and those that it may have
    "exclude": ({"point", "reason"}, {"until"}),
    "enter": ({"point", "value", "reason"}, {"until"}),
    "override": ({"point", "value", "reason"}, {"until"}),
    "release": ({"reason"}, {"point", "alarm", "subject"}),
    "acknowledge": ({"alarm", "subject"}, {"reason"}),
    "shelve": ({"alarm", "subject", "reason", "until"}, set()),
}
_ALWAYS = {"t", "id", "by", "action"}


class RefusedError(Exception):
    """`cause` is one word for programs, and `message` tells the sender why."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause, self.message = cause, message


class Command(Struct, frozen=True, omit_defaults=True):
    """`t` and `until` are by the host's clock."""

    t: float
    id: Name
    by: Name
    action: Action
    reason: Annotated[str, Meta(max_length=2000)] = ""
    point: Name | None = None
    value: float | None = None
    alarm: Name | None = None
    subject: Name | None = None
    until: float | None = None
    accepted_t: float = 0.0  # by the field's clock; no sender gives it

    @property
    def target(self) -> Target:
        """A later command of the same target takes its place."""
        if self.point is not None:
            return "point", self.point
        return "acknowledge" if self.action == "acknowledge" else "shelve", self.alarm or "", self.subject or ""

    def answer(self, t: float, outcome: str, message: str = "") -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__struct_fields__[1:-1]}
        return {"schema": 1, "t": t, **fields, "outcome": outcome, "cause": None, "message": message}


def _decoded(payload: bytes) -> dict[str, Any]:
    try:
        given = None if len(payload) > MOST_COMMAND_BYTES or too_deep(payload) else msgspec.json.decode(payload)
    except (msgspec.MsgspecError, ValueError):
        given = None
    if not isinstance(given, dict):
        raise RefusedError("malformed", f"a command is one JSON object of up to {MOST_COMMAND_BYTES} bytes")
    return {name: value for name, value in given.items() if name != "schema" and value is not None}


def refusal(payload: bytes, t: float, error: RefusedError) -> dict[str, Any]:
    """The answer, with whatever of the payload lets its sender know it."""
    try:
        given = _decoded(payload)
    except RefusedError:
        given = {}
    known = {name: own[:500] if type(own := given.get(name)) is str else None for name in ("id", "by", "action")}
    return {"schema": 1, "t": t, **known, "outcome": "refused", "cause": error.cause, "message": error.message}


def answer_in_words(answer: dict[str, Any]) -> str:
    if answer["outcome"] == "refused":
        return f"refused {answer['id']}: {answer['message']}"
    what = answer["point"] or f"{answer['alarm']} of {answer['subject']}"
    return f"{answer['outcome']} {answer['action']} {what}, by {answer['by']}: {answer['reason']}"


def parsed_command(payload: bytes, received: float, is_retained: bool = False) -> Command:
    """Raises RefusedError. An unknown field is refused, or a slip in `until` would make an override last for ever."""
    if is_retained:
        raise RefusedError("retained", "a retained command would be sent again at every restart")
    given = {name: own for name, own in _decoded(payload).items() if not (type(own) is str and not own.strip())}
    if (action := str(given.get("action"))) not in get_args(Action):
        raise RefusedError("malformed", f"the action must be one of {', '.join(get_args(Action))}")
    try:
        given |= {name: stamp_of(given[name], None, None, received) for name in ("t", "until") if name in given}
        if "for_s" in given and "until" not in given:
            given["until"] = given.get("t", received) + msgspec.convert(given.pop("for_s"), float)
        needed, optional = _FIELDS[action]
        for name in given.keys() - _ALWAYS - needed - optional:
            raise ValueError(f"{action} takes no '{name[:60]}'. {suggest(name, needed | optional, 'Leave it out')}")
        if missing := sorted((_ALWAYS | needed) - given.keys()):
            raise ValueError(f"{action} needs {', '.join(missing)}")
        command = msgspec.convert(given, Command)
    except (ValueError, OverflowError) as error:  # msgspec's own is a ValueError too
        raise RefusedError("malformed", str(error)) from None
    if (command.point is None) == (command.alarm is None) or (command.alarm is None) != (command.subject is None):
        raise RefusedError("malformed", "give a point; or else an alarm and its subject")
    return command


class CommandBook:
    """`check` raises RefusedError for a command that does not fit the site. `ended` collects answers to be sent."""

    def __init__(self, check: Callable[[Command], None] = lambda _: None) -> None:
        self._check, self._by_target, self._ids = check, dict[Target, Command](), dict[str, None]()
        self._next_end = math.inf
        self.in_force: tuple[Command, ...] = ()  # a new tuple after each change, so that another thread may hold it
        self.ended: list[dict[str, Any]] = []

    @property
    def ids(self) -> list[str]:
        return list(self._ids)

    def restore(self, commands: Iterable[Command], ids: Iterable[str], now: float) -> None:
        self._ids = dict.fromkeys(ids)
        for command in commands:
            try:
                self._check(command)
                self._by_target[command.target] = command
            except RefusedError as error:
                self.ended.append(command.answer(now, "expired", f"the site has changed: {error.message}"))
        self._changed()

    def _targets(self, kind: str) -> list[Target]:
        return [target for target in self._by_target if target[0] == kind]

    def check(self, command: Command, received: float) -> None:
        """Raises RefusedError."""
        if command.id in self._ids:
            raise RefusedError("repeated", "a command with this id has already been carried out")
        if abs(command.t - received) > STALE_S:
            raise RefusedError("stale", f"its time is {command.t - received:+.0f} s from the daemon's clock")
        if command.until is not None and not received < command.until < math.inf:
            raise RefusedError("stale", "its end has already passed")
        self._check(command)
        if command.action == "release" and command.target not in self._by_target:
            raise RefusedError("invalid", "no command is in force there")
        if command.action == "shelve" and len(self._targets("shelve")) >= _MOST_ON_ALARMS:
            raise RefusedError("invalid", f"{_MOST_ON_ALARMS} alarms are already shelved")

    def accept(self, command: Command, received: float, field_t: float) -> None:
        """Raises RefusedError, and then nothing has changed."""
        self.check(command, received)
        # An alarm that comes off the shelf has to be acknowledged again.
        oldest = self._targets("acknowledge")[:-_MOST_ON_ALARMS]
        for target in (command.target, ("acknowledge", *command.target[1:]), *oldest):
            self._by_target.pop(target, None)
        if command.action != "release":
            self._by_target[command.target] = structs.replace(command, accepted_t=field_t)
        self._ids = dict.fromkeys([*self.ids[1 - _MOST_IDS :], command.id])
        self._changed()

    def at(self, t: float) -> tuple[Command, ...]:
        """Those in force at this time of the host's. The others end."""
        if t >= self._next_end:
            for command in (own for own in self.in_force if own.until is not None and own.until <= t):
                self.ended.append(self._by_target.pop(command.target).answer(command.until or t, "expired"))
            self._changed()
        return self.in_force

    def _changed(self) -> None:
        self.in_force = tuple(self._by_target.values())
        self._next_end = min((own.until for own in self.in_force if own.until is not None), default=math.inf)
