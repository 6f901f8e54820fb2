"""The prior chance that an unknown atmosphere is helium."""

import numpy as np
from jaxtyping import Float

from wdjax._inputs.model import Model

ByStar = Float[np.ndarray, " star"]


def observed_helium_fraction(teff: ByStar) -> ByStar:
    """Return the share of helium atmospheres at this Teff.

    The line is that of López-Sanjuan et al. (2022), and the fall below 6,000 K that of Kilic et
    al. (2025).
    """
    line = np.clip(0.24 + 0.14 * (1e4 - teff) / 1e4, 0.09, 0.32)
    return np.minimum(line, np.interp(teff, [5000, 6000], [0.15, 0.32]))


def ln_atmosphere_priors(
    model: Model, teff: ByStar, prior_da: ByStar
) -> Float[np.ndarray, "star atmosphere"]:
    """Return ln of the prior of hydrogen and of helium. A `prior_da` of NaN leaves the model's."""
    helium = model.helium_fraction
    helium = observed_helium_fraction(teff) if helium == "observed" else helium
    hydrogen = np.where(np.isnan(prior_da), 1 - helium, prior_da)
    return np.log(np.maximum(np.column_stack([hydrogen, 1 - hydrogen]), 1e-200))
