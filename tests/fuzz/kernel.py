"""Feeds each family of the kernel's calls arbitrary sizes and values."""

from contextlib import suppress
from itertools import accumulate

import numpy as np
from bitarray import bitarray

from kdel.codes.algebra import POLYNOMIALS, weighted_sums
from kdel.codes.bisect.search import Checks
from kdel.codes.ladder.layout import Layout
from kdel.native import _kernel
from kdel.stream.events import DATA, HEADER
from kdel.stream.format1 import choose_settings
from kdel.stream.format1.batch import has_spans, shape_of
from tests import oracle
from tests.fuzz.streams import size


def any_layout(rng):
    """Runs random layouts, not only the planner's: the kernel must safely run any layout that it accepts."""
    k, unit, symbols = round(2 ** rng.uniform(0, 6.1)), rng.choice((1, 1, 2, 8)), round(2 ** rng.uniform(0, 12))
    least = [max(2, count.bit_length()) for count in Layout(k, unit, symbols, (), 0).counts]
    widths = [min(24, -(-(width + rng.choice((0, 0, 3, 12))) // unit) * unit) for width in least]
    layout = Layout(k, unit, symbols, tuple(widths), rng.randrange(0, widths[0] + 1, unit))
    markers = tuple(rng.getrandbits(2) for _ in range(symbols >> layout.coded_levels))
    polynomials = tuple(rng.choice((POLYNOMIALS[w], 1 << w | rng.getrandbits(w))) for w in widths)
    try:
        kernel = _kernel.Kernel(k, unit, symbols, polynomials, layout.trim, markers)
    except ValueError:
        return "layouts refused"

    def strings(bits):
        length = -(-bits // 8)
        return [rng.randbytes(length), bytes(length), b"\xff" * length, (rng.randbytes(2) * length)[:length]]

    words = kernel.assemble(strings(layout.message_bits)) + strings(layout.length)
    kernel.extract(words)
    kernel.certified(words)
    kernel.mirror_certified(words)
    shortened = [oracle.to_bytes(oracle.to_bits(word)[k * unit : layout.length]) for word in words]
    kernel.recover(shortened + strings(layout.length - k * unit))
    kernel.unflip(words)
    for word in words[:2] + words[4:6]:
        guards, edits = (8 * rng.randrange(3), 8 * rng.randrange(3)), rng.randint(0, k + 2)
        sent = "1" * guards[0] + oracle.to_bits(word)[: layout.length] + "0" * guards[1]
        region = oracle.mangle(sent, min(edits, len(sent) // unit // 2), rng, unit) + "0" * 8 * rng.randrange(3)
        region = region[: rng.choice((len(region), 8 * rng.randrange(20)))]
        kernel.search(oracle.to_bytes(region), len(region), guards, (k, rng.randrange(101)), 20, 3)
        kernel.realign(oracle.to_bytes(region), len(region), guards, k < 12 and rng.random() < 0.5)
    bits = rng.choice((layout.length, rng.randrange(-9, 99)))
    with suppress(ValueError):
        _kernel.unscramble(_kernel.scramble(words, bits, rng.randrange(256)), bits)
    with suppress(ValueError):
        _kernel.cut_out(words[0], [rng.randrange(-1, 99)], rng.randrange(-1, layout.length))
    with suppress(ValueError):
        _kernel.add_guards(words, bits, rng.randrange(-1, 99), len(words[0]) + rng.randrange(16))
    with suppress(ValueError):
        sizes = [rng.randrange(8 * len(words[0]) // unit + 2) for _ in "ab"]
        _kernel.fit_bits(words[0], sizes[0], words[1], sizes[1], unit, rng.randrange(40), rng.randrange(9), k % 2)
    length, seed = len(words[0]), rng.randrange(70)
    with suppress(ValueError):
        _kernel.mask(words, length, seed)
    with suppress(ValueError, AttributeError):
        _kernel.digests(words, length, seed, rng.randrange(length + 2))
    return "layouts run"


def any_span(rng):
    """The records of a real stream, with rows, lengths and starts that are right or arbitrary."""
    unit, frame = rng.choice(("bit", "byte")), 15 + size(rng, 2048)
    settings = choose_settings(k=rng.randint(1, 20), scheme="ladder", unit=unit, frame=frame, parity=0)
    with suppress(ValueError):
        _kernel.shortest_layout(rng.randrange(-1, 1 << rng.randrange(23)), rng.randrange(70), rng.randrange(10))
    if not has_spans(settings):
        return "spans missing"
    shape, rows = shape_of(settings), bytes(rng.choices((DATA, DATA, HEADER, rng.randrange(256)), k=rng.randrange(9)))
    data = rng.randbytes(settings.frame * rows.count(DATA) + (rng.random() < 0.1))
    parity = rng.randbytes(settings.frame * (len(rows) - rows.count(DATA) - rows.count(HEADER) + (rng.random() < 0.1)))
    first = rng.getrandbits(rng.randrange(1, 64))
    try:
        sent = _kernel.encode_span(
            shape, rows, first, data, parity, _kernel.chain_frames(data, settings.frame, bytes(8))
        )
    except ValueError:
        return "spans refused"
    width, lengths = oracle.WIDTH[unit], [(shape.header if row == HEADER else shape.frame)[2] for row in rows]
    got = oracle.to_bytes(oracle.mangle(oracle.to_bits(sent) + "0" * 800, rng.randrange(2 * settings.k), rng, width))
    got = got[: rng.choice((len(got), rng.randint(0, len(got))))]
    starts = [at + rng.choice((0, 0, 0, rng.randint(-99, 99), size(rng, 1 << 40))) for at in (0, *accumulate(lengths))]
    with suppress(ValueError):
        _kernel.decode_span(shape, rows, first, got, tuple(starts), rng.random() < 0.5)
    shapes = tuple((size(rng, 999), size(rng, 999), size(rng, 99) - 2) for _ in "ab")
    with suppress(ValueError):
        kinds, end = bytes(rng.choices((0, 1) * 9 + (2,), k=9)), 8 * len(got) + rng.choice((0, 0, -5, 5))
        _kernel.find_starts(got, rng.randrange(-2, 99), end, kinds, shapes, rng.random() < 0.5)
    return "spans run"


def any_sums(rng):
    """Frames that are shorter and longer than the sum, and now and then the wrong number of weights."""
    length = round(2 ** rng.uniform(0, 14)) - 1
    frames = [rng.randbytes(rng.choice((length, rng.randint(0, 2 * length)))) for _ in range(rng.randrange(6))]
    weights = [rng.randbytes(len(frames) + (rng.random() < 0.05)) for _ in range(rng.randrange(4))]
    try:
        sums = _kernel.weighted_sums(frames, weights, length)
    except ValueError:
        return "sums refused"
    assert sums == weighted_sums.__wrapped__(frames, weights, length)
    return "sums run"


def any_bisect_word(rng):
    """Any sizes, weak checks and long runs, and now and then a top guess or a length that no word has."""
    length = round(2 ** rng.uniform(3, 13))
    top = rng.randrange(max(1, length.bit_length() - 4), length.bit_length())
    counts = (*(rng.randint(1, min(32, length >> level + 1)) for level in range(top)), length >> top)
    rules = Checks(length, counts)
    content = bitarray(oracle.random_bits(rng, length - sum(counts)))
    at = rng.randrange(length)
    content[at : at + round(2 ** rng.uniform(0, 13))] = rng.randrange(2)
    word, lost = rules.word_of(content).to01(), rng.randrange(min(9, length))
    got = bitarray(oracle.delete(word, rng.sample(range(length), lost)))
    guesses = rules.list_words(got, 1 << rng.randrange(24)).guesses
    assert guesses is None or word in (rules.restored(got, guess).to01() for guess in guesses)
    with suppress(ValueError):
        guess = tuple(sorted(rng.choices(range(-1, counts[-1] + 1), k=rng.randrange(4))))
        bits = rng.randbytes(-(-length // 8))
        _kernel.search(bits, length + rng.choice((0, 0, 1)), lost, rules.columns[:top], rules.targets, guess, 1 << 20)
    return "bisect words capped" if guesses is None else "bisect words listed"


def any_soft_call(rng):
    """Mostly sizes that agree, with any values in them."""

    def array(count, kind=np.uint8):
        count += rng.random() < 0.01
        return np.frombuffer(rng.randbytes(count * np.dtype(kind).itemsize), kind).copy()

    units, reads, text, counts = size(rng, 1024), rng.randrange(4), array(size(rng, 2048) - 1), rng.random() < 0.3
    wanted = array(units) * (rng.random() < 0.8)
    spans = np.array(
        [(start := rng.randint(0, len(text)), rng.randint(0, len(text) - start + 1)) for _ in range(reads)]
    )
    how = rng.choice((1, 2, 8)), rng.choice((16, 32, 64, 128, 48)), rng.random() < 0.5, counts
    rates = [rng.choice((0, 1e-5, 0.1, 1, float("nan"))) for _ in "abc"]
    odds = array(0 if counts else reads * int(np.unpackbits(wanted).sum()), np.float32)
    results = array(reads * (-(-units // 16) + 1), np.int32), odds, array(4 * reads, np.float64)
    with suppress(ValueError):
        received = text, array(len(text) * rng.randrange(2)), spans.astype(np.int64)
        _kernel.sweep(array(reads * units), array(units), wanted, *received, rates, how, *results)
    length = 1 << rng.randrange(11)
    with suppress(ValueError):
        _kernel.transform(array(3 * length), length)
        _kernel.list_decode(array(length, np.int16), array(length) % 2, rng.randrange(34), size(rng, 1 << 30))
    with suppress(ValueError):
        _kernel.first_fit(text.tobytes(), rng.randbytes(rng.randrange(260)), rng.randrange(260))
    with suppress(ValueError):
        tree = (
            rng.getrandbits(64),
            size(rng, 1 << 20),
            rng.randrange(12),
            rng.randrange(14),
            *rng.choices(range(64), k=2),
        )
        _kernel.find_addresses(array(64 * reads).tobytes(), tree, rng.randrange(8))
    return "soft calls"


def any_field_call(rng):
    low, width, interleaves, rows = rng.getrandbits(64), size(rng, 64), size(rng, 8), size(rng, 512)
    data, numbers = (
        rng.randbytes(8 * width * rows + (rng.random() < 0.05)),
        [rng.getrandbits(size(rng, 64)) for _ in range(rng.randrange(5))],
    )
    for call in (
        lambda: _kernel.evaluate(low, data, rng.choice((0, width, rows)), low),
        lambda: _kernel.add_rows(
            low, bytearray(8 * width * interleaves * rng.randrange(4)), interleaves, width, numbers, data
        ),
        lambda: _kernel.solve_rows(low, data, numbers),
        lambda: _kernel.roll(low, 0, low, data, bytes(len(data)), data[: rng.randrange(3) * 8]),
    ):
        with suppress(ValueError):
            call()
    return "field calls"
