"""How each journal's class wants a table laid out."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

_CAPTION, _LABEL = "Ages and masses of white dwarfs.", r"\label{tab:wdjax}"
_PAGE = 36  # rows
_WIDE = 3  # columns, beyond which a table spans the page
_CROWDED = 6  # and beyond which it needs smaller type


class Sheet(NamedTuple):
    """All of it is LaTeX already."""

    heads: Sequence[str]
    units: Sequence[str]
    rows: Sequence[Sequence[str]]
    marks: Sequence[str]  # each row's footnotes
    note: str
    footnotes: dict[str, str]

    @property
    def shape(self) -> tuple[str, str]:
        """The star of a wide environment, and the columns' alignment."""
        return "*" * (len(self.heads) > _WIDE), "l" + "c" * (len(self.heads) - 1)

    def lines(self, mark: str) -> list[str]:
        return [
            " & ".join([name + (mark % own if own else ""), *rest]) + r" \\"
            for (name, *rest), own in zip(self.rows, self.marks, strict=True)
        ]


def _aastex(sheet: Sheet) -> Iterator[str]:
    star, alignment = sheet.shape
    heads = (
        " & ".join(rf"\colhead{{{text}}}" for text in row) for row in (sheet.heads, sheet.units)
    )
    yield from [r"\startlongtable"] * (len(sheet.rows) > _PAGE)
    yield rf"\begin{{deluxetable{star}}}{{{alignment}}}"
    yield from [r"\tabletypesize{\scriptsize}\setlength{\tabcolsep}{3pt}"] * (
        len(sheet.heads) > _CROWDED
    )
    yield rf"\tablecaption{{{_CAPTION}{_LABEL}}}"
    yield "\\tablehead{" + " \\\\\n".join(heads) + "}"
    yield r"\startdata"
    yield "\n".join(sheet.lines("$^{\\mathrm{%s}}$")).removesuffix(r" \\")
    yield r"\enddata"
    yield from (rf"\tablenotetext{{{mark}}}{{{text}}}" for mark, text in sheet.footnotes.items())
    yield rf"\tablecomments{{{sheet.note}}}"
    yield rf"\end{{deluxetable{star}}}"


def _floats(sheet: Sheet, *, is_aa: bool) -> Iterator[str]:
    """Neither class has a table that breaks across pages, so a long one is several."""
    (star, alignment), rows = (
        sheet.shape,
        sheet.lines(r"\tablefootmark{%s}" if is_aa else "$^{%s}$"),
    )
    footnote = r"\tablefoottext{%s}{%s}" if is_aa else "$^{%s}$%s"
    notes = "\n".join([sheet.note, *(footnote % pair for pair in sheet.footnotes.items())])
    for start in range(0, max(len(rows), 1), _PAGE):
        yield rf"\begin{{table{star}}}"
        if start:
            yield r"\addtocounter{table}{-1}\caption{continued.}" if is_aa else r"\contcaption{}"
        else:
            yield rf"\caption{{{_CAPTION}}}{_LABEL}"
        yield r"\centering\renewcommand{\arraystretch}{1.3}"
        yield from [r"\scriptsize\setlength{\tabcolsep}{3pt}"] * (len(sheet.heads) > _CROWDED)
        yield rf"\begin{{tabular}}{{{alignment}}}"
        yield r"\hline" * (1 + is_aa)
        yield from (" & ".join(row) + r" \\" for row in (sheet.heads, sheet.units))
        yield from (r"\hline", *rows[start : start + _PAGE], r"\hline", r"\end{tabular}")
        if start + _PAGE >= len(rows):
            yield rf"\tablefoot{{{notes}}}" if is_aa else rf"\par\smallskip\raggedright {notes}"
        yield rf"\end{{table{star}}}" + r"\clearpage" * (start > 0 and start // _PAGE % 8 == 0)


STYLES: dict[str, Callable[[Sheet], Iterator[str]]] = {
    "aastex": _aastex,
    "mnras": partial(_floats, is_aa=False),
    "aa": partial(_floats, is_aa=True),
}
