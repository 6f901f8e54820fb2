"""The list of weights, which every kind of fit loops over."""

from wdjax._inputs.model import Model
from wdjax._model.weights.age_limits import AgeLimits
from wdjax._model.weights.age_samples import AgeSamples
from wdjax._model.weights.isochrone import Isochrone
from wdjax._model.weights.kinematics import Kinematics
from wdjax._model.weights.known_age import KnownAge
from wdjax._model.weights.rotation import Rotation
from wdjax._model.weights.sfh import StarFormation
from wdjax._model.weights.weight import Members, Weight

WEIGHTS: list[type[Weight]] = [
    StarFormation,
    KnownAge,
    AgeLimits,
    AgeSamples,
    Kinematics,
    Isochrone,
    Rotation,
]


def birth_rates(model: Model) -> list[Weight]:
    """Return the weights that are a part of the prior."""
    return [weight for kind in WEIGHTS if kind.is_birth_rate for weight in kind.of(model, ())]


def measured_weights(model: Model, members: Members) -> list[Weight]:
    """Return the weights that come from what is known of one star, or of one system."""
    kinds = [kind for kind in WEIGHTS if not kind.is_birth_rate]
    return [weight for kind in kinds for weight in kind.of(model, members)]
