"""The registry's references as BibTeX."""

import re
import unicodedata

from wdjax._schema.works import works

_ARTICLE = re.compile(r"(?P<first>.+?)(?:,.*| & .*| et al\.)? (?P<year>\d{4}), .+ \d+, \w+")


def key_of(work: str) -> str | None:
    """Return the first author's name and the year, or None for a web page."""
    if not (found := _ARTICLE.match(work)):
        return None
    return re.sub("[^A-Za-z]", "", unicodedata.normalize("NFKD", found["first"])) + found["year"]


def entry(work: str) -> str:
    if not (key := key_of(work)):
        return f"% See also: {work}\n"
    fields = dict(works()[key])
    fields["title"] = f"{{{fields['title']}}}"  # which keeps its capitals
    fields["journal"] = fields["journal"].replace("&", r"\&")
    remark = ""
    if unconfirmed := fields.pop("unconfirmed", None):
        remark = f"% Not confirmed at a source, so check before you submit: {unconfirmed}.\n"
    if bibcode := fields.pop("bibcode", None):
        fields["adsurl"] = f"https://ui.adsabs.harvard.edu/abs/{bibcode.replace('&', '%26')}"
    if "eprint" in fields:
        fields["archivePrefix"] = "arXiv"
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"{remark}@article{{{key},\n{lines}}}\n"
