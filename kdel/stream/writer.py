"""Bytes in, stream out. It looks two frames ahead, so it needs neither the length nor a second pass."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.stream.envelope import Envelope, envelope_for
from kdel.stream.record import Record, digest_of, next_link
from kdel.stream.schedule import DATA, FIRST_PARITY, GROUP, HEADER, Schedule, Slot
from kdel.stream.settings import Settings
from kdel.workers import Workers, map_in_groups


def write(chunks: Iterable[bytes], settings: Settings, text: bool = False, jobs: int = 1) -> Iterator[bytes]:
    """The stream of the concatenated chunks, piece by piece. As `text` it is 0 and 1, one record a line."""
    with Workers(jobs, settings.threads) as workers:
        yield from workers.map(_as_text if text else _as_bytes, _batches(chunks, settings))


def seal(records: Sequence[Record]) -> list[bitarray]:
    """The bits that are sent for each record."""

    def encode(envelope: Envelope, contents: list[bytes]) -> list[bitarray]:
        return [envelope.wrap(word) for word in envelope.code.encode_many([from_bytes(c) for c in contents])]

    return map_in_groups(encode, [(envelope_for(r.schedule, r.slot), r.pack()) for r in records])


def _as_bytes(records: Sequence[Record]) -> bytes:
    return b"".join(seal(records))


def _as_text(records: Sequence[Record]) -> bytes:
    return b"".join(bits.unpack(b"0", b"1") + b"\n" for bits in seal(records))


def _batches(chunks: Iterable[bytes], settings: Settings) -> Iterator[list[Record]]:
    size, batch_size = settings.frame, settings.batch
    schedule = Schedule(settings, None)
    slot: Slot | None = HEADER
    held, held_from = b"", 0
    link, group = b"", dict[int, bytes]()
    for chunk in chain(chunks, [None]):
        if chunk is None:
            schedule = Schedule(settings, held_from + len(held))
        else:
            held += chunk
        batch = []
        while slot is not None:
            at = slot.frame * size - held_from
            if chunk is not None and len(held) - at < 2 * size:
                held, held_from = held[at:], held_from + at
                break
            link = link or next_link(b"", digest_of(held[:size]))
            if slot.is_beacon:
                data = b""
            elif slot.row == DATA:
                data = held[at : at + size]
            else:
                from kdel.stream.parity import parity_frame

                data = parity_frame(group, slot.row - FIRST_PARITY, schedule.data_size(slot))
            batch.append(Record(schedule, slot, link, data, digest_of(data)))
            if slot.row == DATA:
                link = next_link(link, batch[-1].digest)
                if settings.parity:
                    group = {**group, slot.frame % GROUP: data} if slot.frame % GROUP else {0: data}
            slot = schedule.after(slot)
            if len(batch) > batch_size + batch_size // 8:
                yield batch
                batch = []
        if batch:
            yield batch
