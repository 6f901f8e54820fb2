"""Claiming a command's files, and saving its figure."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import wdjax
from wdjax._io.paths import atomically, claim, reserved

_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg")


@contextlib.contextmanager
def holding(given: str | None, overwrite: bool) -> Iterator[Path | None]:
    """Claim an output, if one is asked for, and keep other runs from it."""
    if not given:
        yield None
        return
    with reserved(claim(given, True)):
        yield claim(given, overwrite)


@contextlib.contextmanager
def holding_table(options: Namespace) -> Iterator[Path | None]:
    """Claim the output table, if one is asked for, and refuse a format that cannot be written."""
    from wdjax._io.writing import format_of

    with holding(options.output, options.overwrite) as output:
        if output:
            format_of(output)
        yield output


def check_plot(options: Namespace) -> None:
    if not options.plot and (options.no_titles or getattr(options, "plot_kind", None)):
        raise ValueError("--plot-kind and --no-titles are for a figure; name its file with --plot.")
    if options.plot and Path(options.plot).suffix.lower() not in _FIGURE_FORMATS:
        raise ValueError(
            f"Cannot tell the format of {options.plot}; end it in {', '.join(_FIGURE_FORMATS)}."
        )


def holding_plot(options: Namespace) -> contextlib.AbstractContextManager[Path | None]:
    check_plot(options)
    return holding(options.plot, options.overwrite)


def save_plot(options: Namespace, path: Path, kind: str, result: Any = None) -> None:
    figure = getattr(wdjax.plot, kind)(result, titles=not options.no_titles)
    from matplotlib import rc_context

    with atomically(path) as partial, rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=300)
