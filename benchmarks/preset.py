"""Time the fits that real stars need, in turns with an earlier release and beside wdwarfdate.

python -m benchmarks.preset FOLDER_OF_CATALOGUES [--baseline CHECKOUT] [--only WORDS]
"""

import argparse
import importlib.util
import json
import tempfile
from pathlib import Path

from benchmarks import preset_cases
from benchmarks.speed import describe_machine, process, shown, warm

ROOT = Path(__file__).parents[1]


def run_case(
    name: str, checkout: Path, catalogues: Path, rounds: int
) -> tuple[preset_cases.Timing, float]:
    """Return the case's timing with the package in this checkout, and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as empty:
        cache = {"WDJAX_CACHE": empty} if "empty cache" in name else {}
        runs = [
            process(preset_cases.__file__, name, catalogues, PYTHONPATH=checkout, **cache)
            for _ in range(1 if cache else rounds)
        ]
    _, memory, printed = runs[-1]
    return preset_cases.Timing(*json.loads(printed.splitlines()[-1])), memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalogues", type=Path)
    parser.add_argument("--baseline", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--only", nargs="+", default=[""], help="the cases with any of these words")
    parser.add_argument("--rounds", type=int, default=1, help="with 2, the first fills the cache")
    options = parser.parse_args()
    describe_machine()
    per_star = warm("wdwarfdate", 3).seconds if importlib.util.find_spec("wdwarfdate") else None
    print(f"wdwarfdate takes {shown(per_star)} a star.\n" if per_star else "")
    print("| case | time | times wdwarfdate | peak MB | notes | baseline | times faster |")
    print("|---" * 7 + "|")
    for name in (name for name in preset_cases.CASES if any(word in name for word in options.only)):
        timing, memory = run_case(name, ROOT, options.catalogues, options.rounds)
        ratio = f"{per_star * timing.stars / timing.seconds:,.1f}" if per_star else ""
        cells = [name, shown(timing.seconds), ratio, f"{memory:.0f}", timing.note, "", ""]
        if options.baseline:
            earlier, memory = run_case(name, options.baseline, options.catalogues, options.rounds)
            cells[-2] = f"{shown(earlier.seconds)}, {memory:.0f} MB"
            cells[-1] = f"{earlier.seconds / timing.seconds:.2f}"
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
