"""The models that an error budget pools."""

import json
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inputs.model import FREE_IFMR, Model
from wdjax._inputs.options import CATALOG, FitOptions
from wdjax._inputs.user_tables import UserTable
from wdjax._schema.registry import COOLING, IFMRS, ISOCHRONES, LIFETIMES, RIVAL_TRACKS

_VARIED = ("ifmr", "cooling", "lifetimes")
_FEW_MODELS = 8
_DRAWS_OF_EACH = 200  # where there are more than a few


def _usual(name: str, model: Model) -> list:
    """Return the model's own, and its rivals."""
    if name == "ifmr":
        rivals = [] if model.ifmr == FREE_IFMR else list(IFMRS)
    elif name == "cooling":
        rivals = list(RIVAL_TRACKS)
    elif name == "isochrones":
        rivals = list(ISOCHRONES)
    else:
        rivals = [
            rival
            for rival, own in LIFETIMES.items()
            if model.vvcrit in own.tables and own.feh[0] <= model.feh <= own.feh[1]
        ]
    return [getattr(model, name), *rivals]


def _checked(name: str, given: Any, model: Model) -> list:
    listed = _usual(name, model) if given is None else given
    if isinstance(listed, str) or not isinstance(listed, Iterable) or hasattr(listed, "keys"):
        listed = [listed]
    checked = [getattr(replace(model, **{name: own}), name) for own in listed]
    if not checked:
        raise ValueError(f"The list for {name} is empty; give at least one, or leave it out.")
    return list(dict.fromkeys(checked))


class Sets(NamedTuple):
    """Every combination of some IFMRs, tracks, lifetimes and isochrones, in one model."""

    base: Model
    choices: dict[str, list]

    @classmethod
    def of(
        cls, model: Model, ifmrs: Any, cooling: Any, lifetimes: Any, is_error_given: bool = False
    ) -> "Sets":
        """`is_error_given` says that the user set `cooling_error`, even if to its default."""
        given = dict(zip(_VARIED, (ifmrs, cooling, lifetimes), strict=True))
        choices = {name: _checked(name, own, model) for name, own in given.items()}
        if len(choices["cooling"]) > 1:  # their spread is what cooling_error stands for
            is_asked_for = is_error_given or model.cooling_error != Model.cooling_error
            if model.cooling_error and is_asked_for:
                raise ValueError(
                    "--cooling-error (cooling_error=) stands for the spread between tracks, which "
                    "a budget measures; leave it out, or pool one set with --cooling (cooling=)."
                )
            model = replace(model, cooling_error=0.0)
        return cls(model, choices)

    def with_isochrones(self, given: Any) -> "Sets":
        """Return them with sets of isochrones as one more source. None gives the usual ones."""
        listed = _checked("isochrones", given, self.base)
        if None in listed:
            raise ValueError(
                "A budget pools sets of isochrones; for none, use Model(isochrones=None)."
            )
        base = replace(self.base, isochrones=listed[0])
        return Sets(base, self.choices | {"isochrones": listed})

    @property
    def sources(self) -> tuple[str, ...]:
        """Return the causes between which the error of an age is shared."""
        return "data", *self.choices

    @property
    def models(self) -> list[Model]:
        combinations = product(*self.choices.values())
        changes = (dict(zip(self.choices, own, strict=True)) for own in combinations)
        return [replace(self.base, **own) for own in changes]

    @property
    def indices(self) -> Int[np.ndarray, "varied model"]:
        """Return each model's place in each of the sets."""
        return np.indices([len(own) for own in self.choices.values()]).reshape(
            len(self.choices), -1
        )

    @property
    def strictest(self) -> Model:
        """Return the model that asks most of a table: a free IFMR needs a known age."""
        return (
            replace(self.base, ifmr=FREE_IFMR) if FREE_IFMR in self.choices["ifmr"] else self.base
        )

    def options(self, seed: int, bands: tuple[str, ...]) -> FitOptions:
        is_few = self.indices.shape[1] <= _FEW_MODELS
        size = CATALOG if is_few else CATALOG._replace(evenly_spread=_DRAWS_OF_EACH)
        return FitOptions(self.base, "grid", seed, size, bands)

    def record(self) -> dict[str, str]:
        return {"pooled": json.dumps(self.choices, default=UserTable.columns)}


def may_cover(model: Model, masses: Float[np.ndarray, " star"]) -> Bool[np.ndarray, " star"]:
    """Return whether the model's tracks span each mass. A mass of NaN is given its chance."""
    if isinstance(model.cooling, str):
        lightest, heaviest = COOLING[model.cooling].masses
    else:
        lightest, heaviest = model.cooling["mass"].min(), model.cooling["mass"].max()
    return ~((masses < lightest) | (masses > heaviest))
