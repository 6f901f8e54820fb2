"""What a system's companions say of its age, together and each alone."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.mixing import even_levels
from wdjax._inputs.calibration import with_system_values
from wdjax._inputs.companion import Companion, are_a_cluster
from wdjax._inputs.model import Model
from wdjax._model.weights.registry import measured_weights
from wdjax._model.weights.weight import Members, Weight


def _for_members(model: Model, members: Members, selection: str | None) -> Model:
    """Return the model, without its clocks for a cluster, whose members share their errors."""
    if (model.isochrones or model.gyrochronology) and are_a_cluster(members, selection):
        return replace(model, isochrones=None, gyrochronology=False)
    return model


def system_weights(model: Model, members: Members, selection: str | None) -> list[Weight]:
    """Return the weights of all that was measured of a system's calibrated members."""
    return measured_weights(_for_members(model, members, selection), members)


def companion_ages(
    model: Model, members: Members, selection: str, shape: tuple[int, ...]
) -> Float[np.ndarray, "chain draw companion"] | None:
    """Return each companion's age by its own clocks, NaN if it has none, or None if none has."""
    model = _for_members(model, members, selection)
    companions = [member for member in members if isinstance(member, Companion)]
    ages = None
    for place, companion in enumerate(companions):
        if model.isochrones or model.gyrochronology:
            companion = with_system_values(companion, members, model)
        weights = [own for own in measured_weights(model, [companion]) if own.is_known_age]
        if weights:
            nodes, shares = AgePrior.of(model, weights).ages_and_shares()
            ages = np.full((*shape, len(companions)), np.nan) if ages is None else ages
            ages[..., place] = np.interp(even_levels(shape), shares.cumsum(), nodes)
    return ages
