"""The temporary database in which the records of several captures are collected before they are assembled.

A capture is an input that holds whole or partial copies of one stream. A record is one codeword of that stream, and
holds data, parity or a header. Its slot is its place in the order of the stream. A group is 100 consecutive data
records, or fewer at the end, together with the parity records that can rebuild them. Format 2 is the stream format for
random errors. Its records are called packets, and several undecodable copies of a packet can be decoded jointly.
"""

import pickle
import sqlite3
from collections.abc import Iterator
from typing import Any

from kdel.stream.events import GROUP, Records, Slot
from kdel.stream.losses import MixedCopies

_FAILED_COPIES = 8
"""The most undecodable copies of one packet that `RecordStore.add_failed` returns for joint decoding."""


class RecordStore:
    """Keeps one decoded copy of each record of a stream and, in format 2, the copies that could not be decoded.

    The records are kept in a temporary SQLite database, so that the memory stays bounded.
    """

    def __init__(self) -> None:
        self.records = 0
        """The number of records that were added, including duplicates."""
        self._frames: int | None = None
        """The number of data records in the stream, or None until some record has told it."""
        self._whole_groups = 0
        """The number of groups at the start of the stream that are known to have enough records to recover all their
        data."""
        self._database = sqlite3.connect("")
        self._database.executescript("""
            CREATE TABLE records (frame, row, parity_group, event, PRIMARY KEY (frame, row));
            CREATE INDEX by_group ON records (parity_group);
            CREATE TABLE failed (number, copy);
            CREATE INDEX by_number ON failed (number);
        """)

    def close(self) -> None:
        self._database.close()

    def add(self, batch: Records) -> None:
        """Stores each record of `batch`, unless a record with the same slot is already stored.

        Raises DecodeError if a record differs from the one stored for its slot, or tells another number of data records
        in the stream than an earlier record did.
        """
        for i, found in enumerate(batch.found):
            record, known = found.record, self._get(found.record.slot)
            differs = known and (known.shard, known.hash_before, known.total) != (
                record.shard,
                record.hash_before,
                record.total,
            )
            if differs or (record.frames and self._frames not in (None, record.frames)):
                raise MixedCopies().error()
            self._frames, self.records = self._frames or record.frames, self.records + 1
            if known is None:
                event = pickle.dumps(Records([found], batch.edits[i : i + 1], batch.channel_counts))
                group = None if record.slot.is_header else record.slot.frame // GROUP
                self._database.execute("INSERT INTO records VALUES (?, ?, ?, ?)", [*record.slot, group, event])

    def has(self, slot: Slot) -> bool:
        return self._get(slot) is not None

    def is_whole(self) -> bool:
        """Returns whether the store has enough records to recover the whole file.

        That is so if the number of data records is known, and in each group the stored parity records are at least as
        many as the missing data records.
        """
        while self._frames is not None and (left := self._frames - self._whole_groups * GROUP) > 0:
            query = "SELECT count(*) FROM records WHERE parity_group = ?"
            if self._database.execute(query, [self._whole_groups]).fetchone()[0] < min(left, GROUP):
                return False
            self._whole_groups += 1
        return self._frames is not None

    def add_failed(self, number: int, copy: object) -> list[Any]:
        """Stores an undecodable `copy` of a packet, and returns the stored copies of that packet, newest first and at
        most _FAILED_COPIES of them.

        `number` identifies the packet: it is the number of data and parity packets that are sent before it. The list
        begins with the copy just added.
        """
        self._database.execute("INSERT INTO failed VALUES (?, ?)", [number, pickle.dumps(copy)])
        query = "SELECT copy FROM failed WHERE number = ? ORDER BY rowid DESC LIMIT ?"
        return [pickle.loads(each) for [each] in self._database.execute(query, [number, _FAILED_COPIES])]

    def __iter__(self) -> Iterator[Records]:
        """Yields one Records event for each stored decoded record, in the order of their slots."""
        return (
            pickle.loads(each) for [each] in self._database.execute("SELECT event FROM records ORDER BY frame, row")
        )

    def _get(self, slot: Slot) -> Any:
        row = self._database.execute("SELECT event FROM records WHERE frame = ? AND row = ?", slot).fetchone()
        return row and pickle.loads(row[0]).found[0].record
