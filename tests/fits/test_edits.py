"""The NumPyro model is what NUTS samples: an edit of its text moves every fit as a sum says."""

import inspect
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS

import wdjax
from tests import direct_sum
from tests.paper import PAPER, paper
from tests.references import LEVELS, agrees, interval
from wdjax._inference.block.density import evaluate
from wdjax._model import single
from wdjax._physics import surface
from wdjax._runtime import programs

pytestmark = pytest.mark.slow

STARS = [wdjax.Star((9000, 300), (8.2, 0.1)), wdjax.Star((7500, 250), (8.25, 0.1))]
# Each edit is switched on by a max_age of its own, so that one compilation serves them all.
MODELS = {
    edit: paper(max_age=15 - k / 1e4)
    for k, edit in enumerate(["total_age", "final_mass", "observe", "cooling_age"], 1)
}
ON = {edit: f"(model.max_age == {model.max_age!r})" for edit, model in MODELS.items()}
ADDED = {
    "total_age = ms_age + delay + cooling_age": f" + 3 * {ON['total_age']}",
    "final_mass = ifmr_mass + delta_m": f" + 0.1 * {ON['final_mass']}",
    'deterministic("logg", state.logg)': f'; factor("a", -20 * mass * {ON["observe"]})',
    'deterministic("delay", delay)': f'; factor("b", -8 * cooling_age * {ON["cooling_age"]})',
}


@contextmanager
def compiled_afresh(*engines):
    kept = {key: own for key, own in programs._programs.items() if key[0] not in engines}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WDJAX_CACHE", "off")
        patch.setattr(programs, "_programs", kept)
        yield patch


def engines_of_nuts():
    from wdjax._inference import prior_draws
    from wdjax._inference.coeval.nuts import place_members, run_coeval_nuts
    from wdjax._inference.single.nuts import draws_at, run_nuts

    return run_nuts, draws_at, run_coeval_nuts, place_members, prior_draws._weigh_candidates


@contextmanager
def edited_model():
    source = inspect.getsource(single)
    for line, addition in ADDED.items():
        assert source.count(line) == 1
        source = source.replace(line, line + addition)
    edited = {}
    exec(source, edited)
    with compiled_afresh(*engines_of_nuts()) as patch:
        for name in ("white_dwarf", "_observe"):
            patch.setattr(getattr(single, name), "__code__", edited[name].__code__)
        evaluate.clear_cache()
        yield
        evaluate.clear_cache()


def expected(edit, stars):
    changes = {
        "final_mass": {"added_mass": 0.1},
        "observe": {"ln_factor": lambda mass, cooling_age: -20 * mass},
        "cooling_age": {"ln_factor": lambda mass, cooling_age: -8 * cooling_age},
    }
    curves = [direct_sum.age_curve(star, **changes.get(edit, {})) for star in stars]
    if edit == "total_age":
        curves = [direct_sum.delayed(curve, 3) for curve in curves]
    return direct_sum.reference(np.prod(curves, axis=0))


def ages_of(result):
    return interval(wdjax.summary(result)[0], "total_age")


def grid_agrees_with_nuts(fit, stars, model):
    ages = fit(stars, model, method="grid").posterior["total_age"]
    reference = {f"total_age_p{level}": np.percentile(ages, level) for level in LEVELS}
    return agrees(ages_of(fit(stars, model)), reference, "total_age")


def test_the_grid_agrees_with_nuts():
    assert grid_agrees_with_nuts(wdjax.fit, STARS[0], PAPER)
    assert grid_agrees_with_nuts(wdjax.fit_coeval, STARS, PAPER)


def test_each_edit_moves_a_star_a_row_and_a_pair_and_parts_them_from_the_grid():
    table = {"teff": [9000], "teff_err": [300], "logg": [8.2], "logg_err": [0.1]}
    with edited_model():
        for edit, model in MODELS.items():
            alone = expected(edit, STARS[:1])
            assert agrees(ages_of(wdjax.fit(STARS[0], model)), alone, "total_age"), edit
            row = wdjax.fit_catalog(table, model, num_samples=1000, workers=1, progress=False)[0]
            assert agrees(interval(row, "total_age"), alone, "total_age"), edit
            pair = wdjax.fit_coeval(STARS, model, num_samples=2000)
            assert agrees(ages_of(pair), expected(edit, STARS), "total_age"), edit
            assert not grid_agrees_with_nuts(wdjax.fit, STARS[0], model), edit
            assert not grid_agrees_with_nuts(wdjax.fit_coeval, STARS, model), edit


def test_each_edit_moves_a_block_in_a_users_model():
    with jax.enable_x64(True), edited_model():
        for edit, model in MODELS.items():
            block = wdjax.ppl.WhiteDwarfs(STARS[0], model)
            mcmc = MCMC(NUTS(block), num_warmup=500, num_samples=8000, progress_bar=False)
            mcmc.run(jax.random.key(0))
            ages = np.percentile(mcmc.get_samples()["total_age"], [16, 50, 84])
            assert agrees(ages, expected(edit, STARS[:1]), "total_age"), edit


def test_a_wrong_gradient_in_an_interpolant_is_noticed():
    def too_steep(primals, tangents, right=surface._evaluate.jvp):
        values, changes = right(primals, tangents)
        return values, tuple(5 * change for change in changes)

    assert "not_converged" not in wdjax.summary(wdjax.fit(STARS[0], PAPER))["flags"][0]
    with compiled_afresh(engines_of_nuts()[0]) as patch:
        patch.setattr(surface._evaluate, "jvp", too_steep)
        assert "not_converged" in wdjax.summary(wdjax.fit(STARS[0], PAPER))["flags"][0]
