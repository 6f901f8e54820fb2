"""The works to cite for a result."""

import textwrap
from typing import Any

from wdjax._inputs.model import Model, to_json
from wdjax._inputs.options import choice
from wdjax._results.bibtex import entry, key_of
from wdjax._results.methods import Used
from wdjax._results.provenance import recorded


def citations(result: Any = None, format: str = "text") -> Any:
    """The works to cite for a fit, a table of results, a file of either, or a `Model`.

    Args:
        result: Only the models and corrections that it used are cited.
        format: "text" for a list of references; "bibtex" for their entries, headed by a paragraph
            for the methods section as a comment; "methods" for that paragraph alone, in LaTeX.
    """
    format = choice("format", format, ("text", "bibtex", "methods"))
    if result is None or isinstance(result, Model):
        models = [Used.of(to_json(result or Model()), {})]
    else:
        models = Used.by(recorded(result))
    works = list(dict.fromkeys(work for used in models for work in used.works()))
    if format == "text":
        return works
    paragraph = " ".join(dict.fromkeys(text for used in models for text in used.sentences()))
    lines = textwrap.wrap(paragraph, 96, break_long_words=False, break_on_hyphens=False)
    if format == "methods":
        return "\n".join(lines) + "\n"
    entries = {key_of(work) or work: entry(work) for work in works}
    return "\n".join(["".join(f"% {line}\n" for line in lines), *entries.values()])
