"""Asking about many stars in batches, so that a failure costs only those that were left."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from astropy.table import Table
from tqdm.auto import tqdm

from wdjax._lookup.services import ArchiveError, Question, Service, TruncatedError

Row = dict[str, Any]  # with None for a blank


class Query(NamedTuple):
    """One kind of question."""

    service: str
    subject: str  # for the progress bar and the record
    batch_size: int
    question: Callable[[list], Question]  # about some keys
    # The column that holds each row's key. With None, `place` holds the key's place in its batch.
    key: str | None = None


class Replies(NamedTuple):
    rows: dict[Any, list[Row]]  # by key; none for a key that the archive does not know
    failures: dict[Any, str]  # of the keys that it did not answer about


def _is_blank(cell: Any) -> bool:
    return cell == "" or (isinstance(cell, float) and math.isnan(cell))


def _rows_of(reply: Table) -> Iterator[Row]:
    for cells in zip(*(column.tolist() for column in reply.itercols()), strict=True):
        values = (None if _is_blank(cell) else cell for cell in cells)
        yield dict(zip(reply.colnames, values, strict=True))


class Archives:
    """The services of one look-up, with a record of what they were asked."""

    def __init__(
        self, addresses: Mapping[str, str], timeout: float, refresh: bool, progress: bool
    ) -> None:
        self._services = {n: Service(n, own, timeout, refresh) for n, own in addresses.items()}
        self._progress = progress
        self.failures: list[str] = []
        self.record: list[dict[str, Any]] = []

    def ask(self, query: Query, keys: Iterable[Hashable]) -> Replies:
        """Ask about each different key. Once a batch has failed, no later one is asked."""
        distinct = list(dict.fromkeys(keys))
        replies = Replies({}, {})
        is_shown = self._progress and len(distinct) > query.batch_size
        with tqdm(
            total=len(distinct), desc=query.subject, unit="star", disable=not is_shown
        ) as bar:
            try:
                for start in range(0, len(distinct), query.batch_size):
                    batch = distinct[start : start + query.batch_size]
                    self._ask_batch(query, batch, replies.rows)
                    bar.update(len(batch))
            except ArchiveError as error:
                self.failures.append(str(error))
                left = (key for key in distinct if key not in replies.rows)
                replies.failures.update(dict.fromkeys(left, f"No {query.subject}: {error}."))
        return replies

    def _ask_batch(self, query: Query, keys: list, rows: dict[Any, list[Row]]) -> None:
        service = self._services[query.service]
        try:
            reply = service.ask(query.question(keys))
        except TruncatedError:
            if len(keys) == 1:
                raise
            self._ask_batch(query, keys[: len(keys) // 2], rows)
            self._ask_batch(query, keys[len(keys) // 2 :], rows)
            return
        by_key: dict[Any, list[Row]] = {key: [] for key in keys}
        labels = keys if query.key else range(len(keys))
        key_by_label = {str(label): key for label, key in zip(labels, keys, strict=True)}
        for row in _rows_of(reply):
            label = row[query.key] if query.key else row.pop("place")
            key = key_by_label.get(str(label))
            if key is None:
                raise ArchiveError(f"{service.name} sent a malformed reply, about other stars")
            by_key[key].append(row)
        rows |= by_key
        self._note(service, query.subject, len(keys), reply.meta["when"])

    def _note(self, service: Service, subject: str, count: int, when: str) -> None:
        asked = {"service": service.name, "address": service.address, "asked for": subject}
        if self.record and asked.items() <= self.record[-1].items():
            self.record[-1]["stars"] += count
            self.record[-1]["when"] = min(self.record[-1]["when"], when)
        else:
            self.record.append(asked | {"stars": count, "when": when})
