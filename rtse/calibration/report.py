"""A calibration as one HTML page, which needs no other file and runs no script."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files

import numpy as np

from rtse.arrays import Floats
from rtse.calibration.result import Calibration, ambiguity_in_words, value_in_words
from rtse.calibration.trial import Trial
from rtse.calibration.validation import BINS, Validation
from rtse.corrections import METER_KINDS
from rtse.estimation.measurements.places import find_place
from rtse.network.corrections import Correction, place_of
from rtse.network.geometry import bus_positions
from rtse.network.zones import bus_edges

_WIDTH, _MARGIN = 900, 16  # of the map, in pixels
_MOST_MARKED = 300
_SHOWN_OPEN = 25  # rows of a table, beyond which it is folded
_VERDICTS = {
    "ok": "",
    "too_little_data": "There is too little data.",
    "too_little_variation": "The data vary too little.",
    "diverged": "The windows could not be estimated.",
    "worse": "The calibration failed its own check.",
}
# Each heading has its kinds, and the shape of its marks, so that colour is never the only sign.
_HEADINGS = {
    "Meters": (METER_KINDS, "M0-7 7 0 0 7-7 0z"),
    "Phases": (("phase",), "M0-7 7 6-7 6z"),
    "Taps, capacitors and missing loads": (("tap", "shunt", "missing_load"), "M-5-5h10v10h-10z"),
    "Lines and transformers": (("r", "x", "charging", "magnetizing", "core_loss"), ""),
}


def _table(header: Sequence[str], rows: Iterable[tuple[str, Sequence[str]]]) -> str:
    """Each row comes with its anchor, or with none."""
    head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in header)
    lines = [
        f"<tr{f' id={anchor}' * bool(anchor)}>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for anchor, cells in rows
    ]
    first, rest = (
        f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(own)}</tbody></table>"
        for own in (lines[:_SHOWN_OPEN], lines[_SHOWN_OPEN:])
    )
    more = len(lines) - _SHOWN_OPEN
    return first + f"<details><summary>{more} more</summary>{rest}</details>" * (more > 0)


def _bus_of(trial: Trial, correction: Correction) -> int:
    network = trial.given_network
    if correction.kind in METER_KINDS:
        node = find_place(network, trial.given_points[trial.point_index[correction.subject]]).nodes[0]
    elif correction.kind == "missing_load":
        node = network.bus_nodes[correction.subject.removeprefix("bus.")][0]
    else:
        index, terminal = place_of(network, correction)
        node = network.elements[index].nodes[terminal].max()
    return int(network.node_bus[node])


def _map(trial: Trial, corrections: Sequence[Correction]) -> str:
    network, xy = trial.given_network, bus_positions(trial.given_network) * [1, -1]
    xy = (xy - xy.min(axis=0)) * (_WIDTH - 2 * _MARGIN) / max(np.ptp(xy, axis=0).max(), 1e-9) + _MARGIN
    (element, one, other), change = bus_edges(network), np.zeros(len(network.elements))
    for correction in (own for own in corrections if own.kind in ("r", "x")):
        index = place_of(network, correction)[0]
        change[index] = max(change[index], abs(correction.value - 1))

    def branches(chosen: np.ndarray, style: str) -> str:
        ends = np.hstack([xy[one[chosen]], xy[other[chosen]]]).tolist()
        return f'<path class="{style}" d="{"".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*own) for own in ends)}"/>'

    parts = [branches(change[element] == 0, "branch"), branches((change[element] > 0) & (change[element] < 0.1), "off")]
    parts.append(branches(change[element] >= 0.1, "far-off"))
    marked = [(k, own) for k, own in enumerate(corrections) if _HEADINGS[_heading_of(own)][1]][:_MOST_MARKED]
    for k, correction in reversed(marked):
        (x, y), heading = xy[_bus_of(trial, correction)], _heading_of(correction)
        title, style = (
            escape(f"{k + 1}. {correction.subject}: {value_in_words(correction)}"),
            list(_HEADINGS).index(heading),
        )
        mark = f'<path class="mark m{style}" transform="translate({x:.1f} {y:.1f})" d="{_HEADINGS[heading][1]}"/>'
        label = f'<text x="{x + 8:.1f}" y="{y - 6:.1f}">{k + 1}</text>' * (k < _SHOWN_OPEN)
        parts.append(f'<a href="#c{k + 1}"><title>{title}</title>{mark}{label}</a>')
    key = [
        f'<svg width="16" height="16" viewBox="-8 -8 16 16"><path class="mark m{k}" d="{shape}"/></svg> {heading}'
        for k, (heading, (_, shape)) in enumerate(_HEADINGS.items())
        if shape
    ]
    key += [
        f'<svg width="24" height="16"><path class="{style}" d="M0 8h24"/></svg> {words}'
        for style, words in (("off", "Impedance off by under 10%"), ("far-off", "By 10% or more"))
    ]
    width, height = xy.max(axis=0) + 2 * _MARGIN
    picture = f'<svg class="map" role="img" aria-label="The network" viewBox="0 0 {width:.0f} {height:.0f}">'
    return f'<p class="key">{"".join(f"<span>{own}</span>" for own in key)}</p>{picture}{"".join(parts)}</svg>'


def _heading_of(correction: Correction) -> str:
    return next(heading for heading, (kinds, _) in _HEADINGS.items() if correction.kind in kinds)


def _histogram(title: str, shares: Floats, tallest: float) -> str:
    bar, height = 12, 120
    heights = np.sqrt(shares / tallest) * height  # so that the tails can be seen
    bars = "".join(f"M{bar * k} {height}v{-own:.1f}h{bar - 1}v{own:.1f}z" for k, own in enumerate(heights))
    ticks = "".join(
        f'<text x="{bar * k}" y="{height + 16}" text-anchor="middle">{edge:g}</text>'
        for k, edge in enumerate(BINS)
        if edge % 2 == 0
    )
    beyond = shares[np.abs(BINS[:-1] + BINS[1:]) > 6].sum()
    picture = f'<svg role="img" aria-label="{title}" viewBox="-12 0 {bar * shares.size + 24} {height + 22}">'
    caption = f"<figcaption>{title}: {beyond:.1%} lie beyond 3 sigmas</figcaption>"
    return f'<figure>{picture}<path class="bars" d="{bars}"/>{ticks}</svg>{caption}</figure>'


def _check(check: Validation) -> Iterator[str]:
    yield "<h2>Residuals before and after</h2>"
    yield f"<p>These are from {check.windows} windows that were not fitted. The {check.meters} held-out meters"
    yield " were not fitted either, and had no part in the estimates that they are compared with.</p>"
    yield _table(("", "Before", "After"), (("", (f.name, f"{f.before:.3g}", f"{f.after:.3g}")) for f in check.figures))
    tallest = max(own.max() for own in check.histograms)
    yield f'<div class="pair">{_histogram("Before", check.histograms[0], tallest)}'
    yield f"{_histogram('After', check.histograms[1], tallest)}</div>"
    yield "<p>The bars count every meter's residuals, in its stated sigmas. Their heights are square roots.</p>"


def _body(site: str, trial: Trial, found: Calibration) -> Iterator[str]:
    yield f"<h1>Calibration of {escape(site)}</h1>"
    verdict = f"{_VERDICTS[found.status]} There are no corrections."
    if found.status == "ok":
        verdict = f"{len(found.corrections)} of {found.parameters} parameters get a correction."
    yield f'<p class="verdict">{verdict}</p><p>From {found.windows} windows of {found.window_s:g} s.</p>'
    yield from (f'<p class="note">Note: {escape(note)}.</p>' for note in found.notes)
    if found.corrections:
        yield f"<h2>Where they are</h2>{_map(trial, found.corrections)}"
    rows = defaultdict(list)
    for k, own in enumerate(found.corrections, 1):
        cells = str(k), own.subject, value_in_words(own), f"{own.evidence}. {ambiguity_in_words(own)}"
        rows[_heading_of(own)].append((f"c{k}", cells))
    for heading in (heading for heading in _HEADINGS if heading in rows):
        yield f"<h2>{heading} ({len(rows[heading])})</h2>"
        yield _table(("No.", "Subject", "Correction", "Evidence"), rows[heading])
    if found.validation:
        yield from _check(found.validation)
    if found.unseen:
        yield "<h2>What the data do not show</h2>"
    for kind, subjects, remedy in found.unseen:
        yield f"<details><summary>The {kind} of {len(subjects)} subjects. {remedy}.</summary>"
        yield f"<p>{escape(', '.join(subjects))}</p></details>"
    if found.loads:
        yield f"<h2>Load profiles ({len(found.loads)})</h2>"
        loads = sorted(found.loads, key=lambda own: -abs(own.value - 1))
        yield _table(("Load", "Level", "Evidence"), (("", (c.subject, value_in_words(c), c.evidence)) for c in loads))


def report_html(site: str, trial: Trial, found: Calibration) -> str:
    style = files(__package__).joinpath("report.css").read_text()
    policy = "<meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">"
    head = f'<meta charset="utf-8">{policy}<meta name="viewport" content="width=device-width">'
    head += f"<title>Calibration of {escape(site)}</title><style>{style}</style>"
    body = "".join(_body(site, trial, found))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'
