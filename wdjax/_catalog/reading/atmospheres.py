"""Each row's atmosphere, from compositions and spectral types."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wdjax._catalog.reading.links import read_correlation
from wdjax._catalog.reading.measuring import Measurer
from wdjax._catalog.reading.solutions import mixed_solution
from wdjax._inputs.options import choice
from wdjax._inputs.spectral_type import read_type
from wdjax._io import cells

_SAMPLE = 5000  # rows
_PLAINLY_A_TYPE = re.compile(
    r"(WD\*?[\W_]+)?D[ABCOQZX][ABCOQZHPEVe]*[\d.]*[:?]*(\s?[+/].*)?|non-DA"
)


class Atmospheres(NamedTuple):
    kinds: np.ndarray  # "" where the table does not say
    is_dc: np.ndarray  # where it says helium only because no line is seen
    flags: list[set[str]]


def holds_types(column: Any) -> bool:
    """Return whether most of its cells are white dwarfs' types, or all are H or He."""
    if not cells.is_text(column):
        return False
    texts = [text for text in cells.texts(column[:_SAMPLE]) if text.lower() not in cells.BLANKS]
    if "He" in texts and set(texts) <= {"H", "He"}:
        return True
    return 2 * sum(bool(_PLAINLY_A_TYPE.fullmatch(text)) for text in texts) >= max(len(texts), 1)


def _candidates(reader: Measurer) -> Iterator[list[str]]:
    """Yield the columns of compositions, then of types, and then any others that hold types."""
    columns = reader.columns
    if "atmosphere" in columns.named:
        yield [columns.named["atmosphere"]]
        return
    compositions = columns.usual("composition")
    types = columns.usual("spectral_type") or columns.usual("vague_type")
    yield from (compositions, types)
    rest = [name for name in columns.plain if name not in compositions + types]
    yield [n for n in rest if n in columns.usual("other_type") or holds_types(reader.table[n])]


def _note_unknown_types(reader: Measurer, name: str, texts: list[str]) -> None:
    if unknown := [text for text in texts if not read_type(text).is_understood]:
        examples = ", ".join(repr(text[:20]) for text, _ in Counter(unknown).most_common(3))
        reader.notices.append(
            f"{len(unknown)} cell(s) of {name}, such as {examples}, are no type that wdjax knows; "
            "they are taken for white dwarfs of no type."
        )


def read_atmospheres(reader: Measurer) -> Atmospheres:
    """Each row takes the first kind of column that tells. Rival columns count where they agree."""
    count, is_named = len(reader.table), "atmosphere" in reader.columns.named
    kinds, is_dc = np.full(count, "", dtype="U8"), np.zeros(count, bool)
    flags: list[set[str]] = [set() for _ in kinds]
    is_open = np.ones(count, bool)  # no column so far has given the row a type
    for rank, names in enumerate(_candidates(reader)):
        # A column that is not named as a type only fills the gaps.
        rows = np.flatnonzero(is_open) if rank > 1 else np.arange(count)
        votes = []
        for name in names:
            texts = cells.texts(reader.table[name][rows])
            readings = [read_type(text) for text in texts]
            # C may be a third component, so it does not show that a column holds atmospheres.
            tells = any(r.atmosphere and t != "C" for r, t in zip(readings, texts, strict=True))
            is_vague = name in reader.columns.usual("vague_type") and not is_named
            if not tells and (is_vague or (not any(r.flag for r in readings) and rank > 1)):
                continue
            reader.note("atmosphere", name)
            _note_unknown_types(reader, name, texts)
            votes.append(readings)
        for row, readings_of_row in zip(rows.tolist(), zip(*votes, strict=True), strict=False):
            flags[row].update(reading.flag for reading in readings_of_row if reading.flag)
            said = [reading for reading in readings_of_row if reading.atmosphere]
            is_open[row] &= not (said or flags[row])
            if not kinds[row] and len({reading.atmosphere for reading in said}) == 1:
                kinds[row], is_dc[row] = said[0].atmosphere, all(r.is_dc for r in said)
    return Atmospheres(kinds, is_dc, flags)


def use_mixed_solution(reader: Measurer, by_role: dict[str, dict], is_helium: np.ndarray) -> None:
    """Put it in the place of pure helium's, in the rows that have it, if the user asks for that."""
    asked, columns = reader.options.helium_solution, mixed_solution(reader.columns)
    asked = asked and choice("helium_solution", asked, ("pure", "mixed"))
    is_open = bool(columns) and all(None not in by_role.get(role, [None]) for role in columns)
    if asked == "mixed" and not is_open:
        raise ValueError(
            "--helium-solution (helium_solution=) chooses among columns such as teff_H, teff_He "
            "and teff_mixed, and no such choice is open here; leave it out."
        )
    if is_open and not asked and reader.options.model.helium == "mixed":
        asked = "mixed"
    if is_open and (asked or is_helium.any()):
        reader.explained.update(columns.values())
    if is_open and asked == "mixed":
        mixed = {role: reader.measure(role, name) for role, name in columns.items()}
        is_whole = np.all([(rows[:, :3] > 0).all(axis=1) for rows in mixed.values()], axis=0)
        mixed["corr"] = read_correlation(reader, columns)[:, None]
        for role, rows in mixed.items():
            by_role[role]["non-DA"] = np.where(
                is_whole[:, None], rows, by_role[role].get("non-DA", np.nan)
            )
        if count := (is_helium & ~is_whole).sum():
            reader.notices.append(f"{count} helium-rich row(s) have no mixed solution to use.")
    elif is_open and not asked and is_helium.any():
        reader.notices.append(
            f"The mixed solution ({', '.join(columns.values())}) is not used. Pure helium gives "
            "too high a mass at 7,000-11,000 K; choose with --helium-solution mixed "
            "(helium_solution=)."
        )
