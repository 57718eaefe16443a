"""Reading users' text files, however they were saved."""

import codecs
import io
import os
import re
import tomllib
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import msgspec

from rtse.errors import Fault, InputError, bad_input, gathered, needing, suggest
from rtse.file_limits import ARCHIVE_BYTES, FILE_BYTES, TOML_BYTES, Limit, check_nesting, unpacked

T = TypeVar("T", bound=msgspec.Struct)

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGE = ContextVar[str | None]("code_page", default=None)
_ENCODING_KEY = re.compile(r"""^[ \t]*["']?encoding["']?[ \t]*=[ \t]*["']+([^"'\n]+)""", re.MULTILINE | re.IGNORECASE)


def read_bytes(path: Path, limit: Limit = FILE_BYTES) -> bytes:
    """A .zip is held to the limits of an archive too, since its reader will unpack it."""
    content = io.BytesIO()
    try:
        with path.open("rb") as file:
            limit.check(os.fstat(file.fileno()).st_size, path)
            while content.write(file.read(1 << 20)):  # a pipe does not tell its size
                limit.check(content.tell(), path)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise bad_input(f"cannot be read ({reason})", "Check the path and its permissions", path) from None
    if path.suffix.lower() == ".zip":
        deque(unpacked(content.getvalue(), path, ARCHIVE_BYTES), maxlen=0)
    return content.getvalue()


def unmarked(raw: bytes) -> bytes:
    """With no byte-order mark: as UTF-8 if it had one, and otherwise unchanged."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    return raw.decode(encoding, "replace").encode() if encoding else raw.removeprefix(codecs.BOM_UTF8)


def _checked_page(name: str, path: Path | None = None, line: int | None = None) -> str:
    try:
        b"a\xff".decode(name, "replace")
    except (LookupError, ValueError):
        raise bad_input(
            f"the encoding '{name[:40]}' is unknown", "Give a code page, such as cp1252", path, line
        ) from None
    return name


@contextmanager
def code_page(name: str | None) -> Iterator[None]:
    """Within it, text that is not Unicode is read in this code page. The outermost holds, so a flag outranks a site."""
    checked = name and _checked_page(name)
    before = _CODE_PAGE.set(_CODE_PAGE.get() or checked)
    try:
        yield
    finally:
        _CODE_PAGE.reset(before)


def named_code_page() -> str | None:
    """By a flag or a site file."""
    return _CODE_PAGE.get()


def decoded(raw: bytes, path: Path, *, only_ascii_matters: bool = False) -> str:
    """With "\\n" line ends.

    A code page cannot be told from its bytes. Unless `code_page` or RTSE_ENCODING names it, what is not UTF-8 becomes
    `UNREADABLE`, which the caller refuses wherever it matters.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2] and raw[:2] != b"\0\0":
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, "replace")
    page = named_code_page() or os.environ.get("RTSE_ENCODING")
    if page and encoding == "utf-8-sig" and not only_ascii_matters and UNREADABLE in text:
        text = raw.removeprefix(codecs.BOM_UTF8).decode(_checked_page(page), "replace")
    if "\0" in text:
        raise bad_input("this is not a text file", "Save it as UTF-8 text", path)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, *, only_ascii_matters: bool = False, limit: Limit = FILE_BYTES) -> str:
    return decoded(read_bytes(path, limit), path, only_ascii_matters=only_ascii_matters)


def unreadable(path: Path, line: int | None) -> Fault:
    remedy = 'Save it as UTF-8, or name its code page: --encoding cp1252, or encoding = "cp1252" in the site file'
    return Fault("the text is not UTF-8 or UTF-16, and its bytes do not say what it is", remedy, path, line)


def read_pandapower(path: Path) -> Any:
    check_nesting(text := read_text(path), path)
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


def _toml_text(path: Path, schema: type[msgspec.Struct]) -> str:
    """Where the schema has the key `encoding`, the file names its own code page."""
    raw = read_bytes(path, TOML_BYTES)
    text, page = decoded(raw, path, only_ascii_matters=True), None
    if "encoding" in schema.__struct_fields__ and (found := _ENCODING_KEY.search(text)):
        page = _checked_page(found[1], path, text.count("\n", 0, found.start()) + 1)
    with code_page(page):
        return decoded(raw, path)


def read_toml(path: Path, schema: type[T]) -> T:
    """A TOML file as a struct. Every unknown key and wrong value is reported, each with its line."""
    check_nesting(text := _toml_text(path, schema), path)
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
    places = _places(lines)
    faults = gathered(
        Fault(cause, remedy, path, _line_of(places, keys)) for keys, cause, remedy in _check(table, schema, ())
    )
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


@cache
def _fields(schema: type[msgspec.Struct]) -> dict[str, msgspec.structs.FieldInfo]:
    return {field.name: field for field in msgspec.structs.fields(schema)}


def _check(table: dict[str, Any], schema: type[msgspec.Struct], where: _Keys) -> Iterator[tuple[_Keys, str, str]]:
    fields = _fields(schema)
    yield from (
        (where, f"the key '{name}' is missing", f"Add a line {name} = ...")
        for name, field in fields.items()
        if field.required and name not in table
    )
    for key, value in table.items():
        here = (*where, key)
        if key not in fields:
            yield here, f"unknown key '{key[:100]}'", suggest(key, fields, f"Known here: {', '.join(fields)}")
            continue
        kind = fields[key].type
        item = next(iter(getattr(kind, "__args__", ())), None)
        if isinstance(value, dict) and _is_struct(kind):
            yield from _check(value, kind, here)
        elif isinstance(value, list) and item and _is_struct(item) and all(isinstance(v, dict) for v in value):
            for index, entry in enumerate(value):
                yield from _check(entry, item, (*here, index))
        else:
            try:
                msgspec.convert(value, kind)
            except msgspec.ValidationError as error:
                yield here, f"{key} = {value!r:.200} is not allowed", allowed(kind, error)


def allowed(kind: Any, error: msgspec.ValidationError) -> str:
    """What to give for a value that was refused."""
    return f"Use {', '.join(get_args(kind))}" if get_origin(kind) is Literal else str(error).replace("`", "")


def _is_struct(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, msgspec.Struct)


def _places(lines: list[str]) -> dict[str, list[int]]:
    """The numbers of the lines that each key or table begins."""
    places: dict[str, list[int]] = {}
    for number, line in enumerate(lines, 1):
        places.setdefault(line.partition("=")[0].partition("#")[0].strip(" \t[]\"'").lower(), []).append(number)
    return places


def _line_of(places: dict[str, list[int]], keys: _Keys) -> int | None:
    """Where a key stands. tomllib keeps no positions, so follow the path through the text."""
    line, name = 0, ""
    for key in keys:
        name, repeats = (name, key) if isinstance(key, int) else (key, 1)
        own = places.get(name, [])
        if repeats and (after := bisect_right(own, line)) < len(own):
            line = own[min(after + repeats, len(own)) - 1]
    return line or None
