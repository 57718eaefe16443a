"""What every picture shares."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from rtse.errors import bad_input

_COLOURS = {"a": "#0072b2", "b": "#d55e00", "c": "#009e73"}


def colour(phase: str) -> str:
    return _COLOURS.get(phase[:1], "#777777")


def figure(width: float = 10, height: float = 5.5) -> Any:
    return Figure(figsize=(width, height), layout="constrained")


def labelled(axes: Any, title: str, across: str, up: str) -> Any:
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    return axes


def save(picture: Any, path: Path) -> None:
    """With one legend, of each label once."""
    entries = {
        label: handle for axes in picture.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    for text in picture.legend(
        entries.values(), entries, loc="outside lower center", ncols=6, frameon=False
    ).get_texts():
        text.set_parse_math(False)
    try:
        picture.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise bad_input(
            f"cannot be written ({error})", "Name a .png, .svg or .pdf file in a folder that exists", path
        ) from None
