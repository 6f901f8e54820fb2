"""Users' text as LaTeX that prints it as it is, with pdfLaTeX and no package."""

import re
import unicodedata

from wdjax._io.escapes import inert_in_latex

# The usual fonts have other glyphs in these places, or none.
_SYMBOLS = {c: f"${c}$" for c in "<>|"} | {"−": "$-$", "–": "--", "—": "---", "±": r"$\pm$"}
_SYMBOLS |= {"’": "'", "‘": "`", "°": r"$^\circ$", "ο": "o", "λ": r"$\lambda$", "ς": r"$\varsigma$"}
_SYMBOLS |= {"ø": r"{\o}", "Ø": r"{\O}", "ß": r"{\ss}", "ł": r"{\l}", '"': r"\texttt{\char34}"}
_SYMBOLS |= {"æ": r"{\ae}", "Æ": r"{\AE}", "œ": r"{\oe}", "Œ": r"{\OE}", "Ł": r"{\L}"}
_SYMBOLS |= {"×": r"$\times$", "′": "$'$", "☉": r"$\odot$", "⊙": r"$\odot$", "“": "``", "”": "''"}
_SYMBOLS |= {"≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$", "∼": r"$\sim$"}
# LaTeX has no commands for the Greek capitals that look like Latin ones.
_SYMBOLS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)) | {"Λ": r"$\Lambda$"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def _printed(c: str) -> str:
    letter, *marks = list(unicodedata.normalize("NFD", c))
    if c in _SYMBOLS or " " <= c <= "~":
        return _SYMBOLS.get(c) or inert_in_latex(c)
    if "α" <= c <= "ω":
        return f"$\\{unicodedata.name(c).split()[-1].lower()}$"
    if c in "ΓΔΘΞΠΣΥΦΨΩ":
        return f"$\\{unicodedata.name(c).split()[-1].capitalize()}$"
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"{{\\{_ACCENTS[marks[0]]}{{{letter}}}}}"
    return f"{{[}}U+{ord(c):04X}{{]}}"


def as_latex(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    pieces = re.split(r"(?<=-)(?=-)|(?<=[!?])(?=`)", text)  # which would be joined as one glyph
    printed = "{}".join("".join(map(_printed, piece)) for piece in pieces)
    return "{}" * text.startswith(("[", "*")) + printed  # or the row above would take them
