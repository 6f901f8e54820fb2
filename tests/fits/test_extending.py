"""A new weight or origin is one object, and every kind of fit takes it with no other change."""

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS

import wdjax
from tests import direct_sum
from tests.direct_sum import AGES
from tests.paper import PAPER, paper
from tests.references import agrees, interval
from wdjax._model.origins.origin import Origin
from wdjax._model.origins.registry import ORIGINS
from wdjax._model.weights.registry import WEIGHTS
from wdjax._model.weights.weight import Weight

pytestmark = pytest.mark.slow

STARS = [wdjax.Star((9000, 150), (8.0, 0.05)), wdjax.Star((7500, 150), (8.03, 0.05))]
# Models that no other test uses, since their tables are kept.
MEASURED, BORN, STALLED = (paper(max_age=15 - k / 1e3) for k in range(1, 4))


class Youthful(Weight):
    @classmethod
    def of(cls, model, members):
        return [cls()] if model.max_age == MEASURED.max_age else []

    def ln_at(self, ages):
        return -ages / 3


class RecentBirths(Youthful):
    is_birth_rate = True

    @classmethod
    def of(cls, model, members):
        return [cls()] if model.max_age == BORN.max_age else []


class Paused(Origin):
    """Half of the stars pause for 3 Gyr before they cool."""

    @classmethod
    def fraction(cls, model, arrays):
        return 0.5 if model.max_age == STALLED.max_age else 0

    def ln_rate(self, model, remnant, life):
        return model.origins[0].ln_rate(model, remnant, life - 3)


@pytest.fixture(autouse=True, scope="module")
def registered():
    WEIGHTS.extend([Youthful, RecentBirths])
    ORIGINS.append(Paused)
    yield
    del WEIGHTS[-2:], ORIGINS[-1]


def as_changed(model, curve):
    """Return a star's curve under the model, and the weight that counts once in a system."""
    if model == STALLED:
        return curve + direct_sum.delayed(curve, 3), 1
    return curve, np.exp(-AGES / 3)


def expected(model, stars):
    curves, weights = zip(*(as_changed(model, direct_sum.age_curve(s)) for s in stars), strict=True)
    reference = direct_sum.reference(np.prod(curves, axis=0) * weights[0])
    plain = direct_sum.reference(np.prod([direct_sum.age_curve(star) for star in stars], axis=0))
    assert abs(reference["total_age_p50"] / plain["total_age_p50"] - 1) > 0.15
    return reference


def is_right(row, reference):
    return agrees(interval(row, "total_age"), reference, "total_age")


CHANGED = pytest.mark.parametrize(
    "model", [MEASURED, BORN, STALLED], ids=["weight", "births", "origin"]
)


@CHANGED
@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_a_star_a_catalogue_and_a_pair(model, method):
    assert is_right(
        wdjax.summary(wdjax.fit(STARS[0], model, method))[0], expected(model, STARS[:1])
    )
    table = {"teff": [9000], "teff_err": [150], "logg": [8.0], "logg_err": [0.05]}
    row = wdjax.fit_catalog(table, model, method, workers=1, progress=False)[0]
    assert is_right(row, expected(model, STARS[:1]))
    pair = wdjax.summary(wdjax.fit_coeval(STARS, model, method=method))[0]
    assert is_right(pair, expected(model, STARS))
    assert "not_converged" not in pair["flags"]


@CHANGED
def test_a_history(model):
    stars = STARS * 10
    result = wdjax.fit_sfh(stars, model, [0, 5, model.max_age], workers=1, progress=False)

    remnants, weight = as_changed(model, direct_sum.remnants())
    births, measured = (1, weight) if model == MEASURED else (weight, 1)
    shares = np.linspace(0.001, 0.999, 500)[:, None]
    young, old = births * (AGES < 5), births * (AGES > 5)
    rates = shares * young / young.sum() + (1 - shares) * old / old.sum()
    ln_posterior = sum(
        10
        * np.log(
            rates
            @ (as_changed(model, direct_sum.age_curve(star))[0] * measured)
            / (rates @ remnants)
        )
        for star in STARS
    )
    posterior = np.exp(ln_posterior - ln_posterior.max())
    mean = np.average(shares[:, 0], weights=posterior)
    spread = np.average((shares[:, 0] - mean) ** 2, weights=posterior) ** 0.5
    # Over 400 effective draws, chance alone leaves 0.17 of the spread once in a thousand.
    assert float(result.posterior["birth_share"][..., 0].mean()) == pytest.approx(
        mean, abs=0.2 * spread
    )


@CHANGED
def test_a_block_in_a_users_model(model):
    with jax.enable_x64(True):
        block = wdjax.ppl.WhiteDwarfs(STARS[0], model)
        mcmc = MCMC(NUTS(block), num_warmup=200, num_samples=4000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        ages = np.percentile(mcmc.get_samples()["total_age"], [16, 50, 84])
    assert agrees(ages, expected(model, STARS[:1]), "total_age")


def test_a_population_takes_the_weights_and_refuses_the_origin():
    from wdjax._inference.population.assembly import assemble

    def births(model):
        data = assemble({0: STARS}, model, np.array([0.8, 3, 8]), True, {0: 0.0}, ["pair"])[0]
        return np.asarray(data.ages[0]), np.asarray(data.births[0]).sum(axis=-1)

    ages, plain = births(PAPER)
    for model in (MEASURED, BORN):
        assert births(model)[1] / plain == pytest.approx(np.exp(-ages / 3), rel=0.03, abs=1e-3)
    with pytest.raises(ValueError, match="population cannot be fitted with Paused"):
        wdjax.fit_population([STARS], STALLED)
