"""Asking one TAP service one question, and keeping its reply."""

import contextlib
import hashlib
import os
import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table

from wdjax._io.paths import atomically
from wdjax._runtime.folders import cache_folder
from wdjax._schema.registry import look_up

ADDRESSES = {
    "Gaia": "https://gea.esac.esa.int/tap-server/tap",
    "SIMBAD": "https://simbad.cds.unistra.fr/simbad/sim-tap",
    "VizieR": "https://tapvizier.cds.unistra.fr/TAPVizieR/tap",
}
UPLOAD = "asked"  # the name of any table that goes with a question
MOST_ROWS = 20_000


class ArchiveError(OSError):
    """An archive gave no usable reply."""


class TruncatedError(ArchiveError):
    """The reply was cut short, so a smaller question may do."""


class Question(NamedTuple):
    adql: str
    columns: Sequence[str]  # that the reply must have, in lower case
    upload: Mapping[str, Sequence] | None = None  # the user's text goes here, and never into ADQL


def addresses(given: Mapping[str, str] | None) -> dict[str, str]:
    """Return each service's address: the one given, or else the environment's, or its own."""
    found = {
        name: os.environ.get(f"WDJAX_{name.upper()}_URL") or own for name, own in ADDRESSES.items()
    }
    for name, address in (given or {}).items():
        found[look_up("service", name, {own: own for own in ADDRESSES})] = str(address)
    return found


def _libraries() -> tuple[Any, Any]:
    try:
        import pyvo
        import requests
    except ImportError:
        raise ValueError(
            "To look a star up, install pyvo with pip install 'wdjax[lookup]'; or pick it from a "
            "table of your own with --table FILE."
        ) from None
    return pyvo, requests


class Service(NamedTuple):
    name: str
    address: str
    timeout: float  # seconds
    refresh: bool  # whether to ask again what was answered before

    def ask(self, question: Question) -> Table:
        """Return the reply, with the time at which it was given in `meta["when"]`."""
        path = self._path_of(question)
        if path and not self.refresh:
            with contextlib.suppress(OSError, ValueError):  # absent or damaged
                kept = Table.read(path, format="ascii.ecsv")
                if kept.meta.get("rows") == len(kept):
                    return kept
        reply = self._fetch(question)
        reply.meta = {"when": datetime.now(UTC).isoformat(timespec="seconds"), "rows": len(reply)}
        if path:
            with contextlib.suppress(
                OSError
            ):  # a cache that is read-only costs only a new question
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomically(path) as scratch:
                    reply.write(scratch, format="ascii.ecsv")
        return reply

    def _path_of(self, question: Question) -> Path | None:
        folder = cache_folder("replies")
        key = repr((self.address, question.adql, question.upload))
        return folder and folder / f"{hashlib.sha256(key.encode()).hexdigest()}.ecsv"

    def _fetch(self, question: Question) -> Table:
        pyvo, requests = _libraries()
        uploads = question.upload and {UPLOAD: Table(question.upload)}
        with requests.Session() as session, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an overflow, and of a VOTable's blemishes
            session.request = partial(session.request, timeout=self.timeout)
            session.hooks["response"].append(self._refuse_empty)
            try:
                service = pyvo.dal.TAPService(self.address, session=session)
                result = service.run_sync(question.adql, maxrec=MOST_ROWS, uploads=uploads)
            except (pyvo.dal.DALAccessError, requests.RequestException) as error:
                raise self._explained(error) from None
            reply = result.to_table()
        if result.status[0].lower() == "overflow" or len(reply) >= MOST_ROWS:
            raise TruncatedError(f"{self.name} cut its reply short at {len(reply)} row(s)")
        columns = {name.lower(): reply[name] for name in reply.colnames}
        if lacking := [name for name in question.columns if name not in columns]:
            raise ArchiveError(f"{self.name} sent a malformed reply, which lacks {lacking[0]}")
        return Table({name: _plain(columns[name]) for name in question.columns})

    def _refuse_empty(self, response: Any, **_: Any) -> None:
        if response.status_code == 200 and response.headers.get("Content-Length") == "0":
            raise ArchiveError(f"{self.name} sent an empty reply")

    def _explained(self, error: Exception) -> ArchiveError:
        pyvo, requests = _libraries()
        cause = getattr(error, "cause", None) or error
        if isinstance(cause, ArchiveError):
            return cause
        if isinstance(cause, requests.ConnectionError):
            return ArchiveError(f"{self.name} cannot be reached at {self.address}")
        if isinstance(cause, requests.Timeout) or isinstance(cause.__context__, TimeoutError):
            return ArchiveError(f"{self.name} did not answer within {self.timeout:g} s")
        if isinstance(error, pyvo.dal.DALFormatError):
            return ArchiveError(f"{self.name} sent a malformed reply, which is no whole VOTable")
        return ArchiveError(f"{self.name} failed: {' '.join(str(error).split())[:200].rstrip('.')}")


def _plain(column: Any) -> Any:
    """Return its values alone, as text or in double precision, so that a kept reply is the same."""
    values = column.value
    if values.dtype.kind in "OSU":
        return [own.decode() if isinstance(own, bytes) else own or "" for own in values.tolist()]
    return values.astype(float) if values.dtype.kind == "f" else values
