"""Which of a record's channels are the phases of one meter: by their makers' names, or by the user's word."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rtse.errors import bad_input, suggest
from rtse.telemetry.codecs.comtrade import Channel, Record

_ALPHABETS = ("abc", "123", "rst", "ryb")
_PHASES = ("a", "b", "c", "ab", "bc", "ca")
_LATIN = str.maketrans("АВСавс", "ABCabc")  # Cyrillic letters that are typed for their Latin twins
_WORD = r"(?:volt(?:age|s)?+|spannung|tension|phv|ppv|vt|[uv])"
_ONE, _OF = r"(?:l?[123]|[abcrsty])", r"(?:(?:phase|phs|ph)[_ .-]?)"
_PHASE = rf"(?P<phase>{_ONE}(?:[_ -]?l[123]|[123](?<=\d\d)|[_-]?[abcrsty](?<!\d.)(?<!\d..))??)"
_TO_EARTH = r"(?:[_ -]?[nge](?![a-z]))?"
_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # SEL names its terminals with one more letter, as in VAY.
        rf"(?<![a-z]){_WORD}[_ .:-]?{_OF}?{_PHASE}{_TO_EARTH}(?=[vwxz]?(?![a-z])|(?<=[abc])y(?![a-z]))(?!(?<=\d)\d)"
        r"(?![_ -]l[123]|[_-][abc](?![a-z0-9]))",
        rf"(?<![a-z0-9]){_OF}{_PHASE}{_TO_EARTH}(?![a-z0-9])",
        rf"(?<![a-z0-9]){_PHASE}{_TO_EARTH}(?:[_ -]{_WORD}(?![a-z])|相)",
        rf"(?<![a-z0-9])(?=l[123]|[abc]){_PHASE}{_TO_EARTH}$",
    )
]
_NEUTRAL = re.compile(r"(?i)(?<![a-z])[uv][_ -]?(?:[0oneg]|en|n[eg]|res|rsd)(?![a-z])|neutral|residual")


class Meter(NamedTuple):
    """One voltage transformer's channels, by phase. They are all to earth, or all between phases."""

    name: str
    channels: dict[str, Channel]


def is_neutral(channel: Channel) -> bool:
    return channel.phase.upper() == "N" or bool(_NEUTRAL.search(channel.name))


def _letters(text: str) -> str:
    return re.sub(r"[l_ -]", "", text.lower())


def _phase(letters: str, beside: set[str]) -> str | None:
    """B is the second phase beside A and the third beside Y. A lone S is a synchronising voltage, and no phase."""
    for alphabet in sorted(_ALPHABETS, key=lambda alphabet: -len(beside & set(alphabet))):
        if set(letters) <= set(alphabet) and (alphabet[0] != "r" or len(beside & set(alphabet)) > 1):
            own = {"abc"[alphabet.index(letter)] for letter in letters}
            return next((phase for phase in _PHASES if set(phase) == own and len(phase) == len(letters)), None)
    return None


def _readings(channel: Channel) -> Iterator[tuple[str, str]]:
    """The ways to read its name as a meter and a phase's letters."""
    for found in (found for pattern in _NAMES for found in pattern.finditer(channel.name.translate(_LATIN))):
        before = re.sub(r"^\w\d+-", "", channel.name[: found.start()])  # GE numbers each input, as in F5-VA
        yield f"{before}U{channel.name[found.end() :]}", _letters(found["phase"])


def _by_name(channels: list[Channel]) -> dict[Channel, tuple[str, str]]:
    """A meter's channels differ only in their phase. So VT1 VA is read in the way that gives it the most company."""
    ways = {channel: list(_readings(channel)) for channel in channels}
    phases = Counter(name for name, _ in {way for own in ways.values() for way in own})
    return {c: max(own, key=lambda way: (phases[way[0]], way[1].isalpha())) for c, own in ways.items() if own}


def _by_field(channels: list[Channel]) -> dict[Channel, tuple[str, str]]:
    found = {c: re.fullmatch(rf"(?i)[uv]?{_PHASE}{_TO_EARTH}", c.phase.translate(_LATIN)) for c in channels}
    return {c: (c.circuit or "U", _letters(own["phase"])) for c, own in found.items() if own}


def meters_by_name(channels: Sequence[Channel]) -> list[Meter]:
    """A channel whose name tells no phase may have one in its phase field. Those with neither are left out."""
    meters: dict[tuple[str, int], Meter] = {}
    left = [channel for channel in channels if not _NEUTRAL.search(channel.name)]
    for read in (_by_name, _by_field):
        found, beside = read(left), dict[str, set[str]]()
        for name, letters in found.values():
            beside.setdefault(name, set()).update(letters)
        for channel, (name, letters) in found.items():
            if phase := _phase(letters, beside[name]):
                # Another meter's channels have the same names, or this one is a single voltage beside the three.
                for free in (name, f"{name} {channel.circuit}".strip(), f"{name} {channel.number} {channel.name}"):
                    if phase not in (own := meters.setdefault((free, len(phase)), Meter(free, {})).channels):
                        own[phase] = channel
                        left.remove(channel)
                        break
    return list(meters.values())


def _asked_for(text: str) -> dict[str, str]:
    """The channels' names by phase, from one `--phases`."""
    cells, asked = [cell.strip() for cell in text.split(",")], dict[str, str]()
    for usual, cell in zip("abc", cells, strict=False):
        phase, is_told, name = cell.partition("=")
        phase, name = (phase.lower(), name.strip()) if is_told and phase.lower() in _PHASES else (usual, cell)
        asked |= {phase: name} if name else {}
    if len(cells) > 3 or len(asked) < sum(map(bool, cells)) or len({len(phase) for phase in asked}) != 1:
        raise bad_input(f"--phases is '{text}'", "Write it like VA,VB,VC, or like ab=U12,bc=U23,ca=U31")
    return asked


def chosen_meters(records: Sequence[Record], texts: Sequence[str]) -> list[list[Meter]]:
    """For each record, those of these meters that it holds. A channel is given by its name, or else by its number."""
    found, named = [list[Meter]() for _ in records], list[dict[str, Channel]]()
    for record in records:
        channels = *record.unknown, *record.voltages
        own = {str(c.number): c for c in channels} | {c.name.lower(): c for c in reversed(channels)}
        named.append(own | {f"{record.path.stem.lower()}/{name}": channel for name, channel in own.items()})
    for text in texts:
        asked = _asked_for(text)
        holders = [k for k, own in enumerate(named) if all(name.lower() in own for name in asked.values())]
        if not holders:
            known = list(dict.fromkeys(c.name for record in records for c in (*record.voltages, *record.unknown)))
            lacking = next((name for name in asked.values() if not any(name.lower() in own for own in named)), text)
            remedy = suggest(lacking, known, f"The voltage channels are {', '.join(known[:30]) or 'none'}")
            raise bad_input(f"--phases: no record has the voltage channel '{lacking}'", remedy)
        for k in holders:
            channels_by_phase = {phase: named[k][name.lower()] for phase, name in asked.items()}
            found[k].append(Meter(",".join(asked.values()), channels_by_phase))
    return found
