"""What a member outside the IFMR says of its system's age."""

import numpy as np

from wdjax._model.weights.weight import Ages, Weight


class TimeToCool(Weight):
    """The chance that such a member has had time to cool.

    It needs the member's fit, so a system's fit adds it and `registry.WEIGHTS` does not list it.

    Args:
        cooling_ages: Draws of the member's cooling age.
        outlier_fraction: The chance that the member does not belong, and says nothing.
    """

    def __init__(self, cooling_ages: np.ndarray, outlier_fraction: float) -> None:
        self.ln_levels = np.log(np.percentile(cooling_ages, [15.87, 50, 84.13]))
        self.outlier_fraction = outlier_fraction

    def ln_at(self, ages: Ages) -> Ages:
        from scipy.special import log_ndtr

        low, median, high = self.ln_levels
        spread = np.where(np.log(ages) < median, median - low, high - median)
        ln_chance = log_ndtr((np.log(ages) - median) / spread)
        if not self.outlier_fraction:
            return ln_chance
        ln_belongs = np.log1p(-self.outlier_fraction)
        return np.logaddexp(ln_belongs + ln_chance, np.log(self.outlier_fraction))
