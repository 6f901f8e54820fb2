"""Time the fits that real stars need, in turns with an earlier release and beside wdwarfdate.

python -m benchmarks.preset FOLDER_OF_CATALOGUES [--baseline CHECKOUT] [--only WORDS]
"""

import argparse
import importlib.util
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import preset_cases
from benchmarks.speed import describe_machine, process, shown, warm

ROOT = Path(__file__).parents[1]


class Measured(NamedTuple):
    timing: preset_cases.Timing
    megabytes: float


def run_case(name: str, checkout: Path, catalogues: Path) -> Measured:
    """Run the case in a process of its own, with the package in this checkout."""
    with tempfile.TemporaryDirectory() as empty:
        cache = {"WDJAX_CACHE": empty} if "empty cache" in name else {}
        arguments = preset_cases.__file__, name, catalogues
        _, megabytes, printed = process(*arguments, PYTHONPATH=checkout, **cache)
    return Measured(preset_cases.Timing(*json.loads(printed.splitlines()[-1])), megabytes)


def middle(runs: Sequence[Measured]) -> Measured:
    """Return the run with the median time, or the faster of two."""
    return sorted(runs)[(len(runs) - 1) // 2]


def row_of(name: str, options: argparse.Namespace, per_star: float | None) -> list[str]:
    checkouts = [ROOT, options.baseline] if options.baseline else [ROOT]
    rounds = [
        [run_case(name, checkout, options.catalogues) for checkout in checkouts]
        for _ in range(options.rounds)
    ]
    timing, megabytes = middle([ours for ours, *_ in rounds])
    ratio = f"{per_star * timing.stars / timing.seconds:,.1f}" if per_star else ""
    cells = [name, shown(timing.seconds), ratio, f"{megabytes:.0f}", timing.note]
    if not options.baseline:
        return [*cells, "", ""]
    earlier = middle([theirs for _, theirs in rounds])
    gains = [theirs.timing.seconds / ours.timing.seconds for ours, theirs in rounds]
    baseline = f"{shown(earlier.timing.seconds)}, {earlier.megabytes:.0f} MB"
    return [*cells, baseline, ", ".join(f"{gain:.2f}" for gain in gains)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalogues", type=Path)
    parser.add_argument("--baseline", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--only", nargs="+", default=[""], help="the cases with any of these words")
    parser.add_argument("--rounds", type=int, default=1, help="the first may have to compile")
    options = parser.parse_args()
    describe_machine()
    per_star = warm("wdwarfdate", 3).seconds if importlib.util.find_spec("wdwarfdate") else None
    print(f"wdwarfdate takes {shown(per_star)} a star.\n" if per_star else "")
    print(
        "| case | time | times wdwarfdate | peak MB | notes | baseline | times faster, by round |"
    )
    print("|---" * 7 + "|")
    for name in (name for name in preset_cases.CASES if any(word in name for word in options.only)):
        print(f"| {' | '.join(row_of(name, options, per_star))} |", flush=True)


if __name__ == "__main__":
    main()
