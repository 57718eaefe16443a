"""Reading users' text files, however they were saved."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import msgspec

from rtse.errors import Fault, InputError, bad_input, needing, suggest

T = TypeVar("T", bound=msgspec.Struct)

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise bad_input(f"cannot be read ({reason})", "Check the path and its permissions", path) from None


def unmarked(raw: bytes) -> bytes:
    """With no byte-order mark: as UTF-8 if it had one, and otherwise unchanged."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    return raw.decode(encoding, "replace").encode() if encoding else raw.removeprefix(codecs.BOM_UTF8)


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """The file's text with "\\n" line ends.

    A code page cannot be told from its bytes. Unless RTSE_ENCODING names it, what is not UTF-8 becomes `UNREADABLE`,
    which the caller refuses wherever it matters.
    """
    raw = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2] and raw[:2] != b"\0\0":
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, "replace")
    if (
        UNREADABLE in text
        and encoding == "utf-8-sig"
        and not only_ascii_matters
        and (page := os.environ.get("RTSE_ENCODING"))
    ):
        try:
            text = raw.decode(page, "replace")
        except (LookupError, UnicodeError):
            raise bad_input(f"RTSE_ENCODING names '{page}'", "Give a code page, such as cp1252") from None
    if "\0" in text:
        raise bad_input("this is not a text file", "Save it as UTF-8 text", path)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unreadable(path: Path, line: int | None) -> Fault:
    remedy = "Save the file as UTF-8, or name its code page in the environment, as in RTSE_ENCODING=cp1252"
    return Fault("the text is not UTF-8 or UTF-16, and its bytes do not say what it is", remedy, path, line)


def read_pandapower(path: Path) -> Any:
    text = read_text(path)
    with needing("pandapower"):
        import pandapower
    try:
        if isinstance(net := pandapower.from_json_string(text, convert=True), pandapower.pandapowerNet) and len(
            net.bus
        ):
            return net
        cause = "it holds no buses"
    except Exception as error:  # it raises whatever the text leads to
        cause = str(error)[:200]
    raise bad_input(f"this is no pandapower network ({cause})", "Save one with pandapower.to_json", path)


def read_toml(path: Path, schema: type[T]) -> T:
    """A TOML file as a struct. Every unknown key and wrong value is reported, each with its line."""
    text = read_text(path)
    try:
        table = _in_lower_case(tomllib.loads(text), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cause, _, place = str(error).partition(" (at line ")
        line = int(place.partition(",")[0]) if place else None
        at_fault = text.split("\n")[line - 1] if line else ""
        if UNREADABLE in at_fault:
            raise InputError(unreadable(path, line)) from None
        remedy = 'Write key = value, with text in "quotes"'
        if "\N{NO-BREAK SPACE}" in at_fault:
            remedy = "Retype the line's spaces: one is a no-break space"
        raise bad_input(f"not valid TOML: {cause}", remedy, path, line) from None
    lines = text.split("\n")
    faults = [Fault(cause, remedy, path, _line_of(lines, keys)) for keys, cause, remedy in _check(table, schema, ())]
    if UNREADABLE in str(table):
        faults.append(
            unreadable(path, next((k for k, line in enumerate(lines, 1) if UNREADABLE in line.partition("#")[0]), None))
        )
    if faults:
        raise InputError(*faults)
    return msgspec.convert(table, schema)


def _in_lower_case(value: Any, path: Path) -> Any:
    """Its keys."""
    if isinstance(value, dict):
        if len({key.lower() for key in value}) < len(value):
            raise bad_input(
                f"two of the keys {', '.join(value)[:200]} differ only in their letter case", "Keep one", path
            )
        return {key.lower(): _in_lower_case(entry, path) for key, entry in value.items()}
    return [_in_lower_case(entry, path) for entry in value] if isinstance(value, list) else value


_Keys = tuple[str | int, ...]


def _check(table: dict[str, Any], schema: type[msgspec.Struct], where: _Keys) -> list[tuple[_Keys, str, str]]:
    fields = {field.name: field for field in msgspec.structs.fields(schema)}
    found = [
        (where, f"the key '{name}' is missing", f"Add a line {name} = ...")
        for name, field in fields.items()
        if field.required and name not in table
    ]
    for key, value in table.items():
        here = (*where, key)
        if key not in fields:
            found.append((here, f"unknown key '{key}'", suggest(key, fields, f"Known here: {', '.join(fields)}")))
            continue
        kind = fields[key].type
        item = next(iter(getattr(kind, "__args__", ())), None)
        if isinstance(value, dict) and _is_struct(kind):
            found += _check(value, kind, here)
        elif isinstance(value, list) and item and _is_struct(item) and all(isinstance(v, dict) for v in value):
            for index, entry in enumerate(value):
                found += _check(entry, item, (*here, index))
        else:
            try:
                msgspec.convert(value, kind)
            except msgspec.ValidationError as error:
                found.append((here, f"{key} = {value!r} is not allowed", allowed(kind, error)))
    return found


def allowed(kind: Any, error: msgspec.ValidationError) -> str:
    """What to give for a value that was refused."""
    return f"Use {', '.join(get_args(kind))}" if get_origin(kind) is Literal else str(error).replace("`", "")


def _is_struct(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, msgspec.Struct)


def _line_of(lines: list[str], keys: _Keys) -> int | None:
    """Where a key stands. tomllib keeps no positions, so follow the path through the text."""
    names = [line.partition("=")[0].partition("#")[0].strip(" \t[]\"'").lower() for line in lines]
    position, name = -1, ""
    for key in keys:
        repeats = key if isinstance(key, int) else 1
        name = name if isinstance(key, int) else key
        for _ in range(repeats):
            if name in names[position + 1 :]:
                position = names.index(name, position + 1)
    return position + 1 if position >= 0 else None
