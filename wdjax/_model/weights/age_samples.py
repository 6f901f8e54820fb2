"""A companion's age, given as samples of its posterior."""

import numpy as np

from wdjax._inputs.companion import Companion
from wdjax._inputs.model import Model
from wdjax._inputs.repeated import distinct_values
from wdjax._model.weights.weight import Ages, Members, Weight

_MOST_SAMPLES = 2000
_LEAST_LN = -200.0


class AgeSamples(Weight):
    """A kernel density of the samples, which is smoothed in ln age."""

    is_known_age = True

    def __init__(self, samples: tuple[float, ...]) -> None:
        self.ln_samples = np.log(samples)
        margin = 3 * self.ln_samples.std()
        self.span = (min(samples) * np.exp(-margin), max(samples) * np.exp(margin))

    @classmethod
    def of(cls, model: Model, members: Members) -> list[Weight]:
        companions = [member for member in members if isinstance(member, Companion)]
        return [cls(ages) for ages in distinct_values(member.age_samples for member in companions)]

    def ln_at(self, ages: Ages) -> Ages:
        from scipy.stats import gaussian_kde

        thinned = np.quantile(self.ln_samples, (np.arange(_MOST_SAMPLES) + 0.5) / _MOST_SAMPLES)
        bandwidth = 0.7 * min(len(self.ln_samples), _MOST_SAMPLES) ** -0.2
        ln_density = gaussian_kde(thinned, bandwidth).logpdf(np.log(ages)) - np.log(ages)
        return np.maximum(ln_density, _LEAST_LN)
