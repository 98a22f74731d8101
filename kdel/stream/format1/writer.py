"""Bytes in, stream out. It looks two frames ahead, so it needs neither the length nor a second pass."""

from collections.abc import Iterable, Iterator, Sequence

from bitarray import bitarray

from kdel.algebra.hashes import digests
from kdel.bits import from_bytes
from kdel.stream.format1.envelope import Envelope, envelope_for
from kdel.stream.format1.record import Record, digest_of, first_link, next_link
from kdel.stream.format1.schedule import DATA, FIRST_PARITY, GROUP, HEADER, Schedule, Slot
from kdel.stream.format1.settings import Settings
from kdel.workers import Workers, map_in_groups


def write(chunks: Iterable[bytes], settings: Settings, text: bool, jobs: int) -> Iterator[bytes]:
    """The stream of the concatenated chunks, piece by piece. As `text` it is 0 and 1, one record a line."""
    with Workers(jobs, settings.threads) as workers:
        yield from workers.map(_as_text if text else _as_bytes, _batches(chunks, settings))


def seal(records: Sequence[Record]) -> list[bitarray]:
    """The bits that are sent for each record."""

    def encode(envelope: Envelope, contents: list[bytes]) -> list[bitarray]:
        return [envelope.wrap(word) for word in envelope.codec.encode_many([from_bytes(c) for c in contents])]

    return map_in_groups(encode, [(envelope_for(r.schedule, r.slot), r.pack()) for r in records])


def _as_bytes(records: Sequence[Record]) -> bytes:
    return b"".join(seal(records))


def _as_text(records: Sequence[Record]) -> bytes:
    return b"".join(bits.unpack(b"0", b"1") + b"\n" for bits in seal(records))


def _batches(chunks: Iterable[bytes], settings: Settings) -> Iterator[list[Record] | None]:
    """What has arrived is not kept waiting for a full batch, and a pause of the input is passed on as None."""
    slot: Slot | None = HEADER
    link, group = b"", dict[int, bytes]()
    for schedule, frames in _frames(chunks, settings):
        batch = []
        while slot is not None and slot.frame in frames:
            data, digest = frames[slot.frame]
            link = link or first_link(digest)
            if slot.row != DATA:
                data = b"" if slot.is_beacon else _parity(group, schedule, slot)
                digest = digest_of(data)
            batch.append(Record(schedule, slot, link, data, digest))
            if slot.row == DATA:
                link = next_link(link, digest)
                if settings.parity:
                    group = {**group, slot.frame % GROUP: data} if slot.frame % GROUP else {0: data}
            slot = schedule.after(slot)
        yield batch or None


def _frames(chunks: Iterable[bytes], settings: Settings) -> Iterator[tuple[Schedule, dict[int, tuple[bytes, bytes]]]]:
    """By number, each frame's data and digest, as soon as it is known whether the end is within two frames."""
    size, held, first = settings.frame, b"", 0
    for chunk in chunks:
        if not chunk:
            yield Schedule(settings, None), {}
        held += chunk
        starts = range(0, len(held) - 2 * size + 1, size)
        for i in range(0, len(starts), settings.batch):
            frames = [held[at : at + size] for at in starts[i : i + settings.batch]]
            hashed = zip(frames, digests(frames, size, 0, size), strict=True)
            yield Schedule(settings, None), dict(enumerate(hashed, first + i))
        held, first = held[len(starts) * size :], first + len(starts)
    frames = [held[at : at + size] for at in range(0, max(1, len(held)), size)]
    yield Schedule(settings, first * size + len(held)), dict(enumerate(((f, digest_of(f)) for f in frames), first))


def _parity(group: dict[int, bytes], schedule: Schedule, slot: Slot) -> bytes:
    from kdel.algebra.erasure import parity_frame  # brings in numpy

    return parity_frame(group, slot.row - FIRST_PARITY, schedule.data_size(slot))
