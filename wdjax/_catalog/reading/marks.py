"""Tables with a row for each system, and a suffix or a prefix on each member's columns."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from wdjax._catalog.reading.links import is_link
from wdjax._catalog.reading.matching import matches_of
from wdjax._io import cells

Names = dict[str, str]  # one member's columns, under their names without its mark
Marked = dict[str, Names]  # by mark; a member that has no mark is under ""

_SERIES = ("123456789", "0123456789", "ABCDEF", "abcdef", "xy")
_ERROR = r"(?:e|err|error|d|sig|sigma|unc)"
_WORD = r"wd|ms|primary|prim|secondary|sec|tertiary|companion|comp|host|star"
_PREFIXED = re.compile(rf"({_ERROR}_|)({_WORD}|(?:wd|star)?[1-9abc])[_ .-](.+)()", re.IGNORECASE)
_SUFFIXED = re.compile(rf"(.+?)[_ .-]({_WORD})()(_{_ERROR}\w*|\s*[\[(].*|)", re.IGNORECASE)
_TEMPERATURE = re.compile(r"(log)?(teff|temp)(?!.*err).*|t")
_MEASURE = re.compile(r"(log)?(teff|temp|logg|grav|mass).*|t|m(wd|f|final)?|vgrav")
_OF_ONE_STAR = re.compile(
    r"teff|logg|mass|feh|mag|flux|type|spt|atm|parallax|plx|(?<!o)lum|prot|rotation"
)
# These digits are part of a name: W1, PS1, DR2, chi2, 2MASS, 3D.
_NO_MARK = re.compile(
    r"(?<![a-z]{2})w[1-4]|ps1|(?<![a-z])p1|dr\d|chi2|2mass|[13]d(?![a-z])|\d{2,}", re.IGNORECASE
)


def _without_mark(name: str, series: str) -> tuple[str, str] | None:
    """Return the name without the last mark of this series in it, and that mark."""
    taken = {k for found in _NO_MARK.finditer(name) for k in range(*found.span())}
    for k in reversed(range(1, len(cells.without_unit(name)))):
        before, mark, after = name[:k], name[k], name[k + 1 :]
        if mark not in series or (k in taken and not re.search(r"[Ww][1-4]$", before)):
            continue
        if mark.isalpha():
            # teff_DA and teff_DB are one star's two solutions, and teffA is a member's.
            is_apart = before[-1] in "_ .-" or (mark.isupper() and before[-1].islower())
            if after[:1].isalnum() or not (is_apart or _MEASURE.fullmatch(before.lower())):
                continue
        return before.rstrip("_ .-") + after, mark
    return None


def _is_band(stem: str) -> bool:
    """Return whether the name alone marks a magnitude or a colour. A bare R or K may be none."""
    is_telling = len(cells.plain_name(stem)) > 1 or cells.squeezed(stem) == "G"
    return is_telling and any(match.is_band for match in matches_of(stem))


def is_measure(stem: str) -> bool:
    """Return whether a column of this name measures one star, and so cannot serve two."""
    plain = cells.plain_name(stem)
    return _is_band(stem) or bool(_MEASURE.fullmatch(plain) and not re.search("err|unc|sig", plain))


def _strength(stems: Iterable[str], named: Collection[str]) -> int:
    """Return 2 for columns that could date a star, 1 for a lone magnitude, and 0 for the rest."""
    stems = list(stems)
    if any(stem in named or _TEMPERATURE.fullmatch(cells.plain_name(stem)) for stem in stems):
        return 2
    return min(sum(map(_is_band, stems)), 2)


def _unmarked(names: Sequence[str], found: Marked) -> Names:
    marked = {name for own in found.values() for name in own.values()}
    return {name: name for name in names if name not in marked}


def _by_series(names: Sequence[str], series: str) -> Marked:
    found: Marked = {}
    for name in names:
        if parts := _without_mark(name, series):
            found.setdefault(parts[1], {})[parts[0]] = name
    rest = _unmarked(names, found)
    if series[0] not in found:  # as in teff and teff2
        found = {"": rest} | found
    members: Marked = {}
    for mark in ["" if "" in found else series[0], *series[1:]]:
        others = {stem for other, own in found.items() if other != mark for stem in own}
        own = {
            stem: name
            for stem, name in found.get(mark, {}).items()
            if stem in others or is_measure(stem) or _OF_ONE_STAR.search(cells.plain_name(stem))
        }
        is_echoed = any(stem in others for stem in own)
        if not is_echoed:
            break
        members[mark] = own
    if "" in members and not any(is_measure(s) for s in members[""].keys() & _last(members)):
        return {}
    return members


def _last(found: Marked) -> Names:
    return list(found.values())[-1]


def _by_word(names: Sequence[str], named: Collection[str], pattern: re.Pattern) -> Marked:
    found: Marked = {}
    for parts in filter(None, map(pattern.fullmatch, names)):
        found.setdefault(parts[2].lower(), {})[parts[1] + parts[3] + parts[4]] = parts[0]
    found = {
        mark: own
        for mark, own in found.items()
        if any(
            stem in named or is_measure(stem) or _OF_ONE_STAR.search(cells.plain_name(stem))
            for stem in own
        )
    }
    if any(len(mark) > 1 for mark in found):  # VizieR's bounds begin with b_
        found = {mark: own for mark, own in found.items() if len(mark) > 1}
        if len(found) == 1:
            found[""] = _unmarked(names, found)
    return found


def _by_given_marks(names: Sequence[str], marks: Sequence[str]) -> Marked:
    found: Marked = {mark: {} for mark in marks}
    for name in names:
        for mark in sorted(filter(None, marks), key=len, reverse=True):
            own = re.escape(mark)
            parts = re.fullmatch(rf"(.+?)[_ .-]?{own}(_{_ERROR}\w*|\s*[\[(].*|)", name)
            if parts := parts or re.fullmatch(rf"({_ERROR}_|){own}[_ .-]?(.+)", name):
                found[mark][parts[1] + parts[2]] = name
                break
    if "" in found:
        found[""] = _unmarked(names, found)
    if len(found) < 2 or not all(found.values()):
        raise ValueError(
            f"--marks (marks=) needs two or more texts that begin or end the names of columns, as "
            f"_hot _cool, not {list(marks)}. The table has {', '.join(names[:60])}."
        )
    return found


def _guesses(names: Sequence[str], named: Collection[str]) -> Iterator[Marked]:
    """Yield each way in which the names could be marked, the most complete first."""
    found = [_by_word(names, named, pattern) for pattern in (_PREFIXED, _SUFFIXED)]
    found += [_by_series(names, series) for series in _SERIES]
    yield from sorted(found, key=lambda marked: ("" in marked, -len(marked)))


def find_marks(
    names: Sequence[str], named: Collection[str], marks: Sequence[str] | None, is_grouped: bool
) -> Marked:
    """Return each member's columns, or nothing if each row is one star.

    `named` has the columns that the user gave as a Teff or a magnitude. A table that the user
    groups has a row for each star, unless only its marked columns could date one.
    """
    names = [name for name in names if not is_link(name)]
    if marks is not None:
        return _by_given_marks(names, list(map(str, marks)))
    if is_grouped and any(name in names for name in named):
        return {}
    for found in _guesses(names, named):
        if len(found) < 2:
            continue
        strengths = [_strength(own, named) for own in found.values()]
        is_named = any(name in named for own in found.values() for name in own.values())
        strength = 2 if is_named else max(strengths)
        unmarked = _strength([*found.get("", {}), *_unmarked(names, found)], named)
        if strength and not (unmarked and is_grouped) and (strength >= unmarked):
            return found
    return {}
