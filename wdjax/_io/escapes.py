"""Text that a file format cannot hold, written in a way that reading can undo."""

import re
from dataclasses import dataclass

_CODE = r"x[0-9a-f]{2}|u[0-9a-f]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4}"
_ESCAPED = re.compile(rf"\\({_CODE})")
_EDGES = r"\A\s|\s\Z"  # every format but CSV strips these
_CONTROLS = r"[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]"  # all but tab and line feed
_FORMULA = re.compile(r"'*(\s*[=@]|[\t\r]|\s*[-+](?![-+]*$|\d[\d .:]*(e[-+]?\d+)?$))")
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # LaTeX's usual font has other glyphs in the places of these three.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_FROM_LATEX = {command: character for character, command in _LATEX.items()}
_LATEX_COMMAND = re.compile("|".join(map(re.escape, _FROM_LATEX)))


def _as_code(character: str) -> str:
    code = ord(character)
    if code < 0x100:
        return f"\\x{code:02x}"
    return f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"


class Escape:
    """A format that holds any text as it is."""

    def apply(self, text: str) -> str:
        return text

    def undo(self, text: str) -> str:
        return text


@dataclass(frozen=True)
class Backslashes(Escape):
    """Each character that the pattern matches is written by its code, as Python would."""

    unfit: str

    def apply(self, text: str) -> str:
        return re.sub(rf"{self.unfit}|\\(?={_CODE})", lambda found: _as_code(found[0]), text)

    def undo(self, text: str) -> str:
        if "\\" not in text:
            return text
        original = _ESCAPED.sub(lambda found: chr(int(found[1][1:], 16)), text)
        # Text that only looks escaped, such as a Windows path in an older file, stays as it is.
        return original if self.apply(original) == text else text


class Latex(Escape):
    _UNFIT = Backslashes(rf"{_CONTROLS}|{_EDGES}|[\t\n]")

    def apply(self, text: str) -> str:
        return inert_in_latex(self._UNFIT.apply(text))

    def undo(self, text: str) -> str:
        return self._UNFIT.undo(_LATEX_COMMAND.sub(lambda found: _FROM_LATEX[found[0]], text))


class Apostrophe(Escape):
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""

    def apply(self, text: str) -> str:
        return "'" + text if _FORMULA.match(text) else text

    def undo(self, text: str) -> str:
        return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def inert_in_latex(text: str) -> str:
    """Escape just the characters that LaTeX would act on or misprint."""
    return "".join(_LATEX.get(character, character) for character in text)


ESCAPES: dict[str, Escape] = {
    "ascii.csv": Apostrophe(),
    "ascii.tab": Apostrophe(),
    "ascii.basic": Apostrophe(),
    # A line of a cell must not look blank, or like a comment.
    "ascii.ecsv": Backslashes(rf"{_CONTROLS}|{_EDGES}|\n(?!\w)|(?<=\s)\n"),
    "ascii.ipac": Backslashes(rf"[^ -~]|{_EDGES}|\An(?=ull\Z)"),
    "ascii.latex": Latex(),
    "fits": Backslashes(rf"[^ -~]|{_EDGES}"),
    "parquet": Escape(),
    "votable": Backslashes(rf"{_CONTROLS}|{_EDGES}"),
    "xlsx": Backslashes(rf"{_CONTROLS}|{_EDGES}|_(?=x[0-9A-Fa-f]{{4}}_)"),
}
