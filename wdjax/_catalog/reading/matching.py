"""Matching a column's name to the rows of column_names.csv.

A name fits a row whatever its punctuation, and in any letter case unless a row has its very case.
It also fits once its affixes are taken out. An affix is one of the table's words, such as `gaia` or
`dered`, or a prefix or suffix that a cross-match has put on several columns.
"""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from wdjax._io.cells import plain_name, squeezed, without_unit
from wdjax._schema.bands import COLOURS, PHOTOMETRY
from wdjax._schema.column_names import Spelling, spellings

_MOST_AFFIXES = 3
_MATCHED_ROLES = {"parallax", "ra", "dec", *PHOTOMETRY}  # by which a cross-match's affix is known
# With one of these, or with one letter before it, a name is another quantity's.
_NO_AFFIX = re.compile(
    r"e|err.*|sig.*|unc|std|flag|flg|flux|snr|min|max|lo.*|hi.*|up.*|plus|minus|res.*|model|pred.*"
)


class Match(NamedTuple):
    column: str
    spelling: Spelling
    affixes: tuple[str, ...] = ()

    @property
    def role(self) -> str:
        return self.spelling.role

    @property
    def is_band(self) -> bool:
        return self.role in PHOTOMETRY

    def scale_columns(self, plain: Mapping[str, str]) -> list[str] | None:
        """Return those whose ratio multiplies this one, or None if the table lacks either."""
        own, usual = plain_name(self.column), plain_name(self.spelling.name)
        names = {text: name for name, text in plain.items()}
        parts = filter(None, self.spelling.scale.split("/"))
        wanted = [own.replace(usual, plain_name(part)) for part in parts]
        return [names[text] for text in wanted] if names.keys() >= set(wanted) else None


def _is_pattern(row: Spelling) -> bool:
    """Return whether it is matched to whole names alone, whatever else they may stand for."""
    return row.role in ("sign", "release") or bool(re.search(r"[*?[]", row.name))


@cache
def _rows_by_name() -> dict[str, list[Spelling]]:
    rows = defaultdict(list)
    for row in spellings():
        if row.role not in ("survey", "remark") and not _is_pattern(row):
            rows[squeezed(row.name).lower()].append(row)
    return dict(rows)


@cache
def _patterns() -> dict[Spelling, re.Pattern]:
    rows = filter(_is_pattern, spellings())
    return {row: re.compile(fnmatch.translate(row.name.lower().replace("_", ""))) for row in rows}


@cache
def _words() -> dict[str, Spelling]:
    return {plain_name(row.name): row for row in spellings() if row.role in ("survey", "remark")}


@cache
def plain_spellings(role: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(plain_name(row.name) for row in spellings() if row.role == role))


def meanings(words: Iterable[str]) -> set[str]:
    """Return the surveys and the remarks that any of these words stand for."""
    return {_words()[word].source for word in map(plain_name, words) if word in _words()}


def without_each(text: str, words: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the text with one of these patterns taken out, and that pattern, in every way."""
    for word in words:
        for found in re.finditer(word, text, re.IGNORECASE):
            yield text[: found.start()] + text[found.end() :], word


def _fitting(core: str, affixes: tuple[str, ...]) -> list[Spelling]:
    rows = _rows_by_name().get(core.lower(), [])
    rows = [row for row in rows if not (affixes and row.taken == "alone")]
    of_the_survey = [row for row in rows if row.source in meanings(affixes)]
    if len(core) == 1 and any(_words()[affix].role == "survey" for affix in affixes):
        return of_the_survey  # SDSS_V is no magnitude
    in_this_case = [row for row in rows if squeezed(row.name) == core]
    in_any_case = [row for row in rows if row.taken != "as spelt" and len(core) > 1]
    return of_the_survey or in_this_case or in_any_case


def _as_colour(name: str) -> list[Match]:
    sides = [matches_of(side) for side in re.split(r"[-−–]", without_unit(name), maxsplit=1)]
    return [
        Match(name, blue.spelling._replace(role=colour, name=name), blue.affixes + red.affixes)
        for blue in sides[0]
        for red in sides[1]
        if (colour := f"{blue.role}-{red.role}") in COLOURS
    ]


@lru_cache(maxsize=8192)
def matches_of(name: str) -> list[Match]:
    """Return the rows that the name fits with the fewest of the table's words taken out."""
    if re.search(r"[-−–]", without_unit(name)) and (colours := _as_colour(name)):
        return colours
    cores: list[tuple[str, tuple[str, ...]]] = [(squeezed(name), ())]
    for _ in range(_MOST_AFFIXES + 1):
        found = [Match(name, row, own) for core, own in cores for row in _fitting(core, own)]
        if found:
            return found
        cores = [
            (rest, (*own, word))
            for core, own in cores
            for rest, word in without_each(core, (w for w in _words() if w in core.lower()))
        ]
    return []


def _by_shared_affix(names: Sequence[str]) -> Iterator[Match]:
    """Yield the matches of the columns that a cross-match has renamed.

    An affix that repeats a band of other columns marks another star instead, and is left alone.
    """
    by_affix: dict[str, list[Match]] = defaultdict(list)
    for name in names:
        by_affix[""] += matches_of(name)
        first = re.fullmatch(r"([^\W_]{2,})[_.](.+)", without_unit(name))
        last = re.fullmatch(r"(.+)[_.]([^\W_]+)", without_unit(name))
        splits = [first and first.group(1, 2), last and last.group(2, 1)]
        for affix, rest in filter(None, splits) if not matches_of(name) else ():
            by_affix[affix] += [
                Match(name, m.spelling, (*m.affixes, affix)) for m in matches_of(rest)
            ]
    roles = {
        affix: {match.role for match in own if match.spelling.taken != "stated"}
        for affix, own in by_affix.items()
        if len({match.column for match in own if match.role in _MATCHED_ROLES}) > 1
        if not _NO_AFFIX.fullmatch(affix.lower()) and (len(affix) < 2 or not matches_of(affix))
    }
    for affix in filter(None, roles):
        others = set().union(*(own for other, own in roles.items() if other != affix))
        if not roles[affix] & others & PHOTOMETRY.keys():
            yield from by_affix[affix]


@lru_cache(maxsize=16)
def all_matches(names: tuple[str, ...]) -> list[Match]:
    """Return those of a table's columns, in order of their number of affixes and then of rows."""
    found = [match for name in names for match in matches_of(name)]
    found += _by_shared_affix(names)
    for name in names:
        plain = plain_name(name)
        found += [Match(name, row) for row, own in _patterns().items() if own.match(plain)]
    places = {row: place for place, row in enumerate(spellings())}
    return sorted(found, key=lambda m: (len(m.affixes), places.get(m.spelling, len(places))))
