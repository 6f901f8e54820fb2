"""Measure the bands' offsets of `band_offsets`: python -m docs.offsets FOLDER_OF_CATALOGUES

It prints each band's median residual for half of the DA stars within 100 pc, and how well they
are then fitted with several floors. The other half is left to test the result on.
"""

import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import wdjax
from tests import sky
from wdjax._inputs.calibration import BAND_RESIDUALS

ROUNDS = 3  # each star's fit moves a little as the offsets do
FLOORS = (0.005, 0.009, 0.01, 0.011, 0.012, 0.013)


def main(folder: Path) -> None:
    stars = sky.das_of_one_half(folder, 0)
    with patch.dict(BAND_RESIDUALS, clear=True):
        for _ in range(ROUNDS):
            rows = sky.fitted(stars, wdjax.Model.preset("Empirical_2027"), workers=1)
            for name in (name for name in rows.colnames if name.startswith("residual_")):
                band = name.removeprefix("residual_")
                BAND_RESIDUALS[band] = BAND_RESIDUALS.get(band, 0) + np.ma.median(rows[name])
        print({band: round(float(value), 3) for band, value in BAND_RESIDUALS.items()})
        for floor in FLOORS:
            model = wdjax.Model.preset("Empirical_2027", magnitude_floor=floor)
            share, chi2 = sky.misfits(stars, model, workers=1)
            print(f"floor {floor}: {share:.1%} poor_fit, median chi2 / dof {chi2:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", wdjax.FitWarning)
    main(Path(sys.argv[1]))
