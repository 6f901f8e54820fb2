"""What a result used, and a paragraph for a paper that says so."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from wdjax._inputs.model import FREE_IFMR, recorded_fields
from wdjax._inputs.model_options import MODEL_OPTIONS
from wdjax._io.latex import as_latex
from wdjax._results.bibtex import key_of
from wdjax._results.idle import OTHER_ORIGINS, idle_options
from wdjax._schema import registry
from wdjax._schema.bands import TABULATED_BANDS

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
_WARPED = (
    "The posterior was sampled with NumPyro's No-U-Turn Sampler, in coordinates that a "
    "quadrature had made nearly normal."
)
_SHARED_ONLY = (
    "The posterior was sampled by Markov chains, with the No-U-Turn Sampler for the parameters "
    "that the members share."
)
_MEMBER_MOVES = (
    "In a system of many white dwarfs it moved only the shared parameters, and each member had "
    "Metropolis moves of its own."
)
_RETRIED = "Chains that missed their diagnostics were run again, with more or shorter steps."
_KINDS = {
    "block": "The stars were a part of a larger model, which may have replaced these priors.",
    "population": "The IFMR and its scatter were fitted to all systems together.",
    "history": "The star-formation history was fitted as the shares of births in bins of age, "
    "assuming a complete volume and with no correction for scale height.",
}
_FORWARD = {"prediction": "White dwarfs were modelled", "simulation": "White dwarfs were simulated"}
_SELECTIONS = {
    "field": "The members of a system share one total age.",
    "cluster": "The members of a cluster share one total age, with flat priors on cooling ages.",
}
_IN_A_POPULATION = _SELECTIONS | {
    "cluster": "The members of a system share one total age, with flat priors on cooling ages."
}


class Used(NamedTuple):
    """One model's fields, less those that had no part in the result."""

    fields: dict[str, Any]
    has_photometry: bool
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, model: str, attrs: Mapping[str, Any]) -> "Used":
        """Return it for a model as `to_json` records it, and the attributes of any result."""
        fields = recorded_fields(model)
        idle = idle_options(fields, attrs)
        in_effect = {name: value for name, value in fields.items() if name not in idle}
        return cls(in_effect, bool(int(attrs.get("uses_photometry", 0))), attrs)

    @classmethod
    def by(cls, attrs: Mapping[str, Any]) -> list["Used"]:
        return [cls.of(model, attrs) for model in attrs.get("models") or [attrs["model"]]]

    def _pooled(self) -> dict[str, list]:
        """Return the IFMRs, tracks and lifetimes that were used. An error budget has several."""
        pooled = json.loads(self.attrs.get("pooled", "{}"))
        return {
            name: pooled.get(name, [self.fields[name]]) for name in _TABLES if name in self.fields
        }

    def _values(self, name: str) -> list:
        """Return each value that an option had, unless it is one of the tables."""
        pooled = json.loads(self.attrs.get("pooled", "{}"))
        return [] if name in _TABLES else pooled.get(name, [self.fields.get(name)])

    def _further(self) -> Iterator[tuple[str, str]]:
        """Yield each sentence that is about no option, with its source."""
        if self.has_photometry:
            text = "Magnitudes came from model atmospheres of hydrogen or helium {cite}"
            if floor := self.fields.get("magnitude_floor"):
                text += f", and {floor:g}~mag was added in quadrature to their errors"
            yield f"{text}.", registry.PHOTOMETRY_SOURCE
            bands = re.split("[,-]", self.attrs.get("bands", "G"))
            if not set(bands) <= set(TABULATED_BANDS):
                text = "Bands that those tables lack were computed from model spectra {cite}."
                yield text, registry.SPECTRA_SOURCE
            text = "Any extinction followed a law with $R_V = 3.1$ {cite}."
            yield text, registry.EXTINCTION_SOURCE
        if "cooling_delay" in self.attrs.get("flags", "") and not self.fields.get(
            "stalled_fraction"
        ):
            text = "Cooling may stall on the Q branch {cite}, where the ages are lower limits."
            yield text, registry.Q_BRANCH_SOURCE

    def works(self) -> list[str]:
        sources = [registry.METHOD_SOURCE]
        sources += [_source(name, own) for name, each in self._pooled().items() for own in each]
        sources += [source for _, source in self._further()]
        sources += [
            option.at(value).source
            for name, option in MODEL_OPTIONS.items()
            for value in self._values(name)
        ]
        return [work for source in sources if source for work in source.split("; ")]

    def _tables(self) -> Iterator[str]:
        pooled = self._pooled()
        named = {name: [_named(name, own) for own in each] for name, each in pooled.items()}
        if "pooled" not in self.attrs:
            yield f"We used {_listed([text for each in named.values() for text in each])}."
        else:
            yield (
                "We pooled the posteriors, with equal weights, over those combinations of the "
                "following models that cover each star."
            )
            yield from (f"We used {_listed(each)}." for each in list(named.values())[::2])
            ifmrs = pooled["ifmr"]
            sources = "; ".join(_source("ifmr", own) for own in ifmrs)
            theirs = f"those of {_cited('citet', sources)}" * bool(sources.strip("; "))
            ours = [named["ifmr"][k] for k, own in enumerate(ifmrs) if not _source("ifmr", own)]
            yield f"The initial--final mass relations (IFMRs) were {_listed([theirs, *ours])}."
        if "Marigo_2020" in pooled.get("ifmr", ()):
            marigo, cummings = _source("ifmr", "Marigo_2020").split("; ")
            yield (
                rf"Above $3.65~\mathrm{{M}}_\odot$ the relation of {_cited('citet', marigo)} "
                f"follows that of {_cited('citet', cummings)}."
            )

    def _priors(self) -> str:
        fields, sfh, kind = self.fields, self.fields["sfh"], self.attrs.get("kind")
        history = "a tabulated star-formation history"
        if kind == "history" or (kind == "population" and sfh == "constant"):
            history = "a fitted distribution of ages"
        elif sfh == "constant":
            history = "a constant star-formation rate"
        elif sfh == "disc":
            history = (
                "a star-formation rate that was constant for the last 10.5~Gyr "
                f"{_cited('citep', registry.DISC_SOURCE)} and a tenth of that before"
            )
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
        yield from self._tables()
        named = json.loads(attrs.get("columns_used", "{}"))
        feh = (
            f"$\\mathrm{{[Fe/H]}} = {fields['feh']:g}$"
            + ", unless they had a value of their own"
            * (bool({"feh", "host_feh"} & set(named)) or "columns_used" not in attrs)
        )
        yield rf"Progenitors had $v/v_\mathrm{{crit}} = {fields['vvcrit']:g}$ and {feh}."
        for text, source in self._further():
            yield text.format(cite=_cited("citep", source))
        if attrs.get("method") != "fast" and attrs.get("kind") != "prediction":
            yield self._priors()
        if not any(map(fields.get, OTHER_ORIGINS)):
            yield "Each star was assumed to have evolved alone."
        for name, option in MODEL_OPTIONS.items():
            for value in self._values(name):
                sentence, source = option.at(value)
                if sentence:
                    forms = {form: _cited(form, source) for form in ("citet", "citealt")}
                    yield sentence.format(value=value, cite=_cited("citep", source), **forms)
        selections = _IN_A_POPULATION if attrs.get("kind") == "population" else _SELECTIONS
        yield from (selections[own] for own in attrs.get("selection", "").split(",") if own)
        yield from filter(None, [_KINDS.get(attrs.get("kind", "")), *_method_sentences(attrs)])


def _method_sentences(attrs: Mapping[str, Any]) -> list[str]:
    method = attrs.get("method", "")
    has_stars = attrs.get("kind") not in ("population", "history")
    if method != "nuts":
        return [_METHODS.get(method, "")]
    if "sampler" not in attrs:  # version 0.1 stored it, and sampled otherwise
        return [_SHARED_ONLY if has_stars and "selection" in attrs else _METHODS[method]]
    return [
        _WARPED if has_stars else _METHODS[method],
        _MEMBER_MOVES * (float(attrs.get("member_moves", 0)) > 0),
        _RETRIED * (float(attrs.get("retries", 0)) > 0),
    ]


def _source(name: str, own: Any) -> str:
    """Return the source of an IFMR, tracks or lifetimes. A user's own table has none."""
    return _TABLES[name][0][own].source if isinstance(own, str) and own != FREE_IFMR else ""


def _named(name: str, own: Any) -> str:
    what = _TABLES[name][1]
    if own == FREE_IFMR:
        return "no initial--final mass relation (all final masses were equally likely)"
    if not isinstance(own, str):
        return f"our own table of the {what}"
    variant = as_latex(re.sub(r"^[A-Za-z]+_\d{4}_?", "", own))  # less author and year
    title = registry.COOLING[own].title if name == "cooling" else variant
    return " ".join(filter(None, ["the", title, what, _cited("citep", _source(name, own))]))


def _listed(texts: list[str]) -> str:
    *first, last = filter(None, texts)
    return f"{', '.join(first)} and {last}" if first else last


def _cited(command: str, source: str) -> str:
    keys = dict.fromkeys(filter(None, map(key_of, source.split("; "))))
    return f"\\{command}{{{','.join(keys)}}}" if keys else ""
