"""What a result used, and a paragraph for a paper that says so."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from wdjax._inputs.model import FREE_IFMR
from wdjax._inputs.model_options import MODEL_OPTIONS
from wdjax._io.latex import as_latex
from wdjax._results.bibtex import key_of
from wdjax._schema import registry

_TABLES: dict[str, tuple[Mapping, str]] = {
    "cooling": (registry.COOLING, "cooling tracks"),
    "ifmr": (registry.IFMRS, "initial--final mass relation (IFMR)"),
    "lifetimes": (registry.LIFETIMES, "progenitor lifetimes"),
}
_METHODS = {
    "nuts": "The posterior was sampled with the No-U-Turn Sampler.",
    "grid": "The posterior was integrated on a grid.",
    "fast": "The errors were propagated by Monte Carlo, with no prior on initial mass or age.",
}
_KINDS = {
    "block": "The stars were a part of a larger model, which may have replaced these priors.",
    "population": "The IFMR and its scatter were fitted to all systems together.",
    "history": "The star-formation history was fitted as the shares of births in bins of age, "
    "assuming a complete volume and with no correction for scale height.",
}
_FORWARD = {"prediction": "White dwarfs were modelled", "simulation": "White dwarfs were simulated"}
_OF_THE_PRIOR = ["merger_fraction", "low_mass_fraction", "cooling_error", "helium_fraction"]
_SELECTIONS = {
    "field": "The members of a system share one total age.",
    "cluster": "The members of a cluster share one total age, with flat priors on cooling ages.",
}


class Used(NamedTuple):
    """One model's fields, less those that had no part in the result."""

    fields: dict[str, Any]
    has_photometry: bool
    attrs: Mapping[str, Any]

    @classmethod
    def by(cls, attrs: Mapping[str, Any]) -> list["Used"]:
        has_photometry = bool(int(attrs["uses_photometry"]))
        unused = [name for name, option in MODEL_OPTIONS.items() if option.needs_photometry]
        unused *= not has_photometry
        if (bands := attrs.get("bands")) is not None:
            unused += ["inflate_parallax"] * ("G" not in bands.split(","))
            unused += ["sdss_offsets"] * ("sdss_u" not in bands and "sdss_z" not in bands)
        unused += ["merger_fraction", "low_mass_fraction"] * (attrs.get("method") == "fast")
        unused += _OF_THE_PRIOR * (attrs.get("kind") == "prediction")
        unused += ["ifmr", "ifmr_scatter"] * (attrs.get("kind") == "population")
        models = map(json.loads, attrs.get("models") or [attrs["model"]])
        return [
            cls({k: v for k, v in own.items() if k not in unused}, has_photometry, attrs)
            for own in models
        ]

    def _credit(self, name: str) -> str:
        own = self.fields.get(name)
        if name in _TABLES:
            return _TABLES[name][0][own].source if isinstance(own, str) and own != FREE_IFMR else ""
        return MODEL_OPTIONS[name].at(own).source

    def works(self) -> list[str]:
        sources = [registry.METHOD_SOURCE, *map(self._credit, _TABLES)]
        sources += [
            *registry.PHOTOMETRY_SOURCES * self.has_photometry,
            *(self._credit(name) for name in MODEL_OPTIONS if name not in _TABLES),
        ]
        return [work for source in sources if source for work in source.split("; ")]

    def _table(self, name: str) -> str:
        own, what = self.fields[name], _TABLES[name][1]
        if own == FREE_IFMR:
            return "no initial--final mass relation (all final masses were equally likely)"
        if not isinstance(own, str):
            return f"our own table of the {what}"
        variant = re.sub(r"^[A-Za-z]+_\d{4}_?", "", own).replace("_", " ")  # less author and year
        return " ".join(
            filter(None, ["the", as_latex(variant), what, _cited("citep", self._credit(name))])
        )

    def _priors(self) -> str:
        fields, sfh, kind = self.fields, self.fields["sfh"], self.attrs.get("kind")
        history = "a tabulated star-formation history"
        if kind == "history" or (kind == "population" and sfh == "constant"):
            history = "a fitted distribution of ages"
        elif sfh == "constant":
            history = "a constant star-formation rate"
        elif isinstance(sfh, list) and sfh[0] == "exponential":
            history = (
                rf"a star-formation rate $\propto \exp(t / {sfh[1]:g}~\mathrm{{Gyr}})$ at age $t$"
            )
        elif isinstance(sfh, list):
            history = rf"a normal prior on age of ${sfh[1]:g} \pm {sfh[2]:g}$~Gyr"
        if kind == "population" and sfh == "constant" and self.attrs.get("selection") == "field":
            history += " (with a fitted completeness in cooling age)"
        text = rf"The priors were an IMF $\propto M^{{{fields['imf_slope']:g}}}$ and "
        text += f"{history}, up to {fields['max_age']:g}~Gyr."
        if (scatter := fields.get("ifmr_scatter")) and fields["ifmr"] != FREE_IFMR:
            text += rf" Final masses scatter about the IFMR by ${scatter:g}~\mathrm{{M}}_\odot$."
        return text

    def sentences(self) -> Iterator[str]:
        fields, attrs = self.fields, self.attrs
        version = f" {as_latex(str(attrs['wdjax_version']))}" if "wdjax_version" in attrs else ""
        method = _cited("citet", registry.METHOD_SOURCE)
        if attrs.get("kind") in _FORWARD:
            yield f"{_FORWARD[attrs['kind']]} with wdjax{version}, from the model of {method}."
        else:
            yield f"Ages and masses were inferred with wdjax{version}, by the method of {method}."
        *first, last = (self._table(name) for name in _TABLES if name in fields)
        yield f"We used {', '.join(first)} and {last}."
        named = json.loads(attrs.get("columns_used", "{}"))
        feh = (
            f"$\\mathrm{{[Fe/H]}} = {fields['feh']:g}$"
            + ", unless they had a value of their own"
            * ("feh" in named or "columns_used" not in attrs)
        )
        yield rf"Progenitors had $v/v_\mathrm{{crit}} = {fields['vvcrit']:g}$ and {feh}."
        if self.has_photometry:
            cited = _cited("citep", "; ".join(registry.PHOTOMETRY_SOURCES))
            text = f"Magnitudes came from model atmospheres of hydrogen or helium {cited}"
            floor = (
                f", and {fields['magnitude_floor']:g}~mag was added in quadrature to their errors"
            )
            yield text + floor * (attrs.get("kind") != "prediction") + "."
        if attrs.get("method") != "fast" and attrs.get("kind") != "prediction":
            yield self._priors()
        if not (fields.get("merger_fraction") or fields.get("low_mass_fraction")):
            yield "Each star was assumed to have evolved alone."
        for name, option in MODEL_OPTIONS.items():
            if sentence := option.at(value := fields.get(name)).sentence:
                forms = {form: _cited(form, self._credit(name)) for form in ("citet", "citealt")}
                cite = _cited("citep", self._credit(name))
                yield sentence.format(value=value, cite=cite, **forms)
        for key, texts in (("selection", _SELECTIONS), ("kind", _KINDS), ("method", _METHODS)):
            yield from filter(None, [texts.get(attrs.get(key, ""))])


def _cited(command: str, source: str) -> str:
    keys = dict.fromkeys(filter(None, map(key_of, source.split("; "))))
    return f"\\{command}{{{','.join(keys)}}}" if keys else ""
