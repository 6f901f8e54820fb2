"""One star under several models."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from astropy.table import Table

from wdjax._inference.single.fit import fit_star
from wdjax._inputs.model import Model, checked_model, to_json
from wdjax._inputs.options import checked_options
from wdjax._inputs.star import Star, bands_of, checked_star
from wdjax._results.provenance import provenance
from wdjax._results.rows import star_row
from wdjax._results.summary import as_columns, as_table
from wdjax._schema.flags import UnfitError
from wdjax._schema.registry import IFMRS
from wdjax._schema.variables import QUANTITIES, Draws, Fit


def _labelled(models: Iterable[Model]) -> dict[str, Model]:
    """Each model under the fields in which it differs from the others."""
    listed = [checked_model(model) for model in models]
    fields = [field.name for field in dataclasses.fields(Model)]
    varied = [name for name in fields if len({getattr(m, name) for m in listed}) > 1]
    labels = [" ".join(f"{n}={getattr(m, n)}" for n in varied or ["ifmr"]) for m in listed]
    return {
        label + f" ({k})" * (labels.count(label) > 1): model
        for k, (label, model) in enumerate(zip(labels, listed, strict=True))
    }


def compare_models(
    star: Star,
    models: Mapping[str, Model] | Iterable[Model] | None = None,
    method: str = "grid",
    seed: int = 0,
    *,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
) -> Table:
    """Fit one star under several models, whose spread often exceeds the error bar.

    Args:
        star: What is known of it.
        models: A list, or a dict by label. By default, every built-in IFMR.
        method: As for `fit`.
        seed: As for `fit`.
        num_samples: As for `fit`.
        num_warmup: As for `fit`.
        num_chains: As for `fit`.
        target_accept_prob: As for `fit`.

    Returns:
        An astropy Table with a summary row for each model. `meta["spread"]` holds, for each
        quantity, the largest median less the smallest. A difference in `ln_evidence` is the ln
        Bayes factor between two models. It is masked if they leave out different bands.
    """
    if models is None:
        models = {name: Model(ifmr=name) for name in IFMRS}
    if not isinstance(models, Mapping):
        models = _labelled(models)
    fits, bands = {}, bands_of([checked_star(star)])
    for label, model in models.items():
        options = checked_options(
            model,
            method,
            seed,
            num_samples=num_samples,
            num_warmup=num_warmup,
            num_chains=num_chains,
            target_accept_prob=target_accept_prob,
        )._replace(bands=bands)
        try:
            fits[label] = fit_star(star, options)
        except UnfitError as error:
            fits[label] = Fit(Draws(), "", [error.flag], reason=str(error))
    if len({fit.bands_left_out or "" for fit in fits.values() if fit.method}) > 1:
        for fit in fits.values():  # they are the probabilities of different data
            fit.ln_evidence = np.nan
    rows = [{"model": str(name)} | star_row(fit.draws, fit.columns()) for name, fit in fits.items()]
    if not (fitted := [row for row in rows if "reason" not in row]):
        raise ValueError(rows[0]["reason"] if rows else "models is empty; give at least one Model.")
    table = as_table({name: part[1:] for name, part in as_columns([fitted[0], *rows]).items()})
    medians = {name: table[f"{name}_median"].compressed() for name in QUANTITIES}
    table.meta["spread"] = {name: float(np.ptp(m)) for name, m in medians.items() if len(m)}
    table.meta |= provenance(options)
    del table.meta["model"]
    table.meta["models"] = [to_json(checked_model(model)) for model in models.values()]
    return table
