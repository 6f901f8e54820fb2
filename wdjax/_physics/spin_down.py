"""How fast dwarfs rotate at each age, as the package gyrointerp has it.

To import that package sets up the process's logging and makes a folder in the user's home. So this
file is run as a process of its own, with a home that is thrown away, and hands back a table.
"""

import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_FILE = "spin_down.npz"


class SpinDown(NamedTuple):
    ages: Float[np.ndarray, " age"]  # Gyr
    teffs: Float[np.ndarray, " teff"]
    periods: Float[np.ndarray, "age teff"]  # days, of the slow sequence
    residuals: Float[np.ndarray, " residual"]  # days from that sequence
    densities: Float[np.ndarray, "age teff residual"]  # of stars


def _write_table(folder: str) -> None:
    import matplotlib.pyplot  # noqa: F401  (while it can still find the user's cache of fonts)

    os.environ["HOME"] = os.environ["USERPROFILE"] = folder
    from gyrointerp.models import slow_sequence, slow_sequence_residual

    ages = np.geomspace(80, 4000, 64)  # Myr, over all that is calibrated
    teffs = np.linspace(3800, 6200, 61)
    residuals = np.linspace(-14, 6, 401)
    periods = [slow_sequence(teffs, age, verbose=False).ravel() for age in ages]
    densities = [slow_sequence_residual(age, residuals, teffs, verbose=False).T for age in ages]
    table = SpinDown(ages / 1e3, teffs, np.array(periods), residuals, np.array(densities))
    np.savez(Path(folder, _FILE), *table)


@cache
def spin_down() -> SpinDown:
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run([sys.executable, "-P", __file__, folder], capture_output=True)
        if run.returncode:
            cause = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ImportError(f"gyrointerp failed ({cause}); install it again.")
        with np.load(Path(folder, _FILE)) as arrays:
            return SpinDown(*arrays.values())


if __name__ == "__main__":
    _write_table(sys.argv[1])
