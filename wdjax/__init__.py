"""How old a white dwarf is, by the method of Kiman et al. (2022).

Names are imported when first used, so that `import wdjax` and `wdjax --help` cost nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from wdjax._schema.flags import FitWarning
from wdjax._version import __version__

if TYPE_CHECKING:
    from wdjax._api import fit, fit_coeval, fit_population, numpyro_model
    from wdjax._budget.budget import error_budget
    from wdjax._catalog.history import fit_sfh
    from wdjax._catalog.star_list import read_stars
    from wdjax._catalog.stars import fit_catalog
    from wdjax._catalog.systems import fit_coeval_catalog
    from wdjax._compare import compare_models
    from wdjax._forward.distributions import luminosity_function, mass_function
    from wdjax._forward.predict import predict
    from wdjax._forward.simulate import simulate
    from wdjax._inputs.companion import Companion
    from wdjax._inputs.model import Model
    from wdjax._inputs.star import Star
    from wdjax._lookup.lookup import lookup
    from wdjax._results.citations import citations
    from wdjax._results.latex import latex
    from wdjax._results.summary import summary

__all__ = ["Companion", "FitWarning", "Model", "Star", "__version__", "citations", "summary"]
__all__ += ["fit", "fit_catalog", "fit_coeval", "fit_coeval_catalog", "fit_population"]
__all__ += ["compare_models", "fit_sfh", "latex", "numpyro_model"]
__all__ += ["error_budget", "predict", "read_stars", "simulate"]
__all__ += ["lookup", "luminosity_function", "mass_function"]
_MODULES = ("compat", "physics", "plot", "ppl")
_HOMES = {
    **dict.fromkeys(("fit", "fit_coeval", "fit_population", "numpyro_model"), "_api"),
    **{name: f"_inputs.{name.lower()}" for name in ("Companion", "Model", "Star")},
    **dict.fromkeys(("luminosity_function", "mass_function"), "_forward.distributions"),
    "compare_models": "_compare",
    "fit_catalog": "_catalog.stars",
    "fit_coeval_catalog": "_catalog.systems",
    "fit_sfh": "_catalog.history",
    "error_budget": "_budget.budget",
    "read_stars": "_catalog.star_list",
    "lookup": "_lookup.lookup",
    "predict": "_forward.predict",
    "simulate": "_forward.simulate",
    "citations": "_results.citations",
    "latex": "_results.latex",
    "summary": "_results.summary",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"wdjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'wdjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"wdjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
