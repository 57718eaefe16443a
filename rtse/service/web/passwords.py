"""The file of operators' passwords: a name and a salted scrypt hash on each line."""

import hashlib
import hmac
import os
import re
import secrets
import tempfile
from pathlib import Path

from rtse.errors import bad_input
from rtse.files import read_text

_COST = {"n": 1 << 15, "r": 8, "p": 3}  # one of the settings that OWASP gives as the least; it takes 32 MB
_LINE = re.compile(r"(?P<name>.+):(?P<hash>scrypt\$[0-9a-f]{32}\$[0-9a-f]{64})")
_NOBODY = f"scrypt${'0' * 32}${'0' * 64}"
SHORTEST_PASSWORD = 8


def _hashed(password: str, salt: str) -> str:
    given = password.encode(errors="replace")
    return f"scrypt${salt}${hashlib.scrypt(given, salt=bytes.fromhex(salt), maxmem=1 << 26, dklen=32, **_COST).hex()}"


def is_right(password: str, stored: str | None) -> bool:
    """It takes as long for a name that does not exist."""
    return hmac.compare_digest(_hashed(password, (stored or _NOBODY).split("$")[1]), stored or _NOBODY)


def read_passwords(path: Path) -> dict[str, str]:
    """The hashes by name. Raises InputError, which never repeats a line: that could be a password."""
    found = {}
    for number, line in enumerate(map(str.strip, read_text(path).splitlines()), 1):
        if entry := _LINE.fullmatch(line):
            found[entry["name"]] = entry["hash"]
        elif line and not line.startswith("#"):
            raise bad_input("this is not a name with a hash", "Write the file with rtse password", path, number)
    return found


def set_password(path: Path, name: str, password: str | None) -> None:
    """None removes the name. The file is replaced whole, so that a daemon never reads half of it."""
    if not name.isprintable() or name != name.strip() or name.startswith("#") or not 0 < len(name) <= 100:
        raise bad_input("that cannot be a name", "Use up to 100 printable characters, beginning with a letter")
    if password is not None and len(password) < SHORTEST_PASSWORD:
        raise bad_input("the password is too short", f"Use at least {SHORTEST_PASSWORD} characters")
    hashes = read_passwords(path) if path.exists() else {}
    if password is not None:
        hashes[name] = _hashed(password, secrets.token_hex(16))
    elif hashes.pop(name, None) is None:
        raise bad_input(f"there is no '{name}'", "Check the name", path)
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=path.parent, delete=False) as file:
        file.writelines(f"{own}:{hashed}\n" for own, hashed in hashes.items())
    if path.exists():
        old = path.stat()
        Path(file.name).chmod(old.st_mode)
        if hasattr(os, "geteuid") and os.geteuid() == 0:  # or the daemon's user could no longer read it
            os.chown(file.name, old.st_uid, old.st_gid)
    Path(file.name).replace(path)
