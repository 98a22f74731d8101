"""A second codec, written from docs/reference/format-1.md, ladder.md and short-codes.md alone.

It shares no code with kdel, so where the two agree, the pages say enough. Words are strings of
0 and 1; n counts bits, and u is the bits in a unit.
"""

from collections import namedtuple
from functools import cache, reduce
from hashlib import sha256, shake_128
from itertools import count as count_from
from math import comb, inf
from operator import xor

POLYNOMIALS = """B 13 25 43 83 11D 211 409 805 1053 201B 402B 8003 1002D 20009 40027 80027
100009 200005 400003 800021 100001B"""
FIELDS = {w: int(digits, 16) for w, digits in enumerate(POLYNOMIALS.split(), 3)}
STRENGTHS = (2, 4, 8, 16, 32, 64)

Plan = namedtuple("Plan", "symbols widths trim length room")


def to_bits(data):
    return "".join(f"{byte:08b}" for byte in data)


def to_bytes(bits):
    return bytes(int(bits[i : i + 8].ljust(8, "0"), 2) for i in range(0, len(bits), 8))


def ceil_log2(x):
    return (x - 1).bit_length()


def multiply(a, b, w):
    product = 0
    while b:
        product ^= a * (b & 1)
        a, b = a << 1, b >> 1
        a ^= FIELDS[w] * (a >> w)
    return product


def power(a, e, w):
    if e == 0:
        return 1
    return multiply(power(multiply(a, a, w), e // 2, w), a if e % 2 else 1, w)


def fill(symbols, erased, w):
    """Set the erased symbols so that the sum of s_j x^(j t) is 0 for each t < len(erased)."""
    known = [0 if j in erased else s for j, s in enumerate(symbols)]
    rows = []
    for t in range(len(erased)):
        x, total = power(2, t, w), 0
        for s in reversed(known):
            total = multiply(total, x, w) ^ s
        rows.append([power(x, j, w) for j in erased] + [total])
    for t in range(len(rows)):  # A Vandermonde matrix has no zero pivots.
        inverse = power(rows[t][t], 2**w - 2, w)
        pivot = [multiply(a, inverse, w) for a in rows[t]]
        rows = [[a ^ multiply(r[t], b, w) for a, b in zip(r, pivot, strict=True)] for r in rows]
        rows[t] = pivot
    for j, row in zip(erased, rows, strict=True):
        known[j] = row[-1]
    return known


def count(m, v):
    return ((m >> v) + 1) // 2


def coded(m, k):
    """The coded levels, from the top down."""
    return [v for v in reversed(range(m.bit_length())) if count(m, v) > k]


@cache
def plan(n, k, u):
    need = n + 8

    def up(x):
        return x + -x % u

    def room(m, w):
        return sum((count(m, v) - k) * w[v] for v in coded(m, k))

    def widths(m, finest):
        w, budget = {0: up(max(finest, count(m, 0).bit_length()))}, (9 if k < 8 else 2) << 20
        for v in coded(m, k)[:-1]:
            s = count(m, v) << 24
            w[v] = up(max(ceil_log2(-(-s // (budget // v))), 16 if u == 8 else 6))
            budget -= s >> w[v]
        return w

    def fewest(high, f):
        low = 2 * k + 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if room(middle, f(middle)) >= need else (middle + 1, high)
        return low

    def fit(finest):
        m1 = fewest(2 * k + need, lambda m: widths(m, finest))
        held = widths(m1, finest)
        m = fewest(m1, lambda m: held)
        c = len(coded(m, k))
        marker = {8: 16, 2: 8, 1: max(5, ceil_log2(k) + 2) + (c > 2)}[u]
        w = tuple(held[v] if v < c else marker for v in range(m.bit_length()))
        spare = room(m, w) - need
        trim = min(spare - spare % u, w[0] - u)
        length = sum(count(m, v) * width for v, width in enumerate(w)) - trim
        return Plan(m, w, trim, length, room(m, w) - trim)

    layouts = [fit(up(3))]
    while (finest := layouts[-1].widths[0] + u) <= 16:
        layouts.append(fit(finest))
    return min(layouts, key=lambda layout: layout.length)


def markers(w, u):
    source = to_bits(shake_128(b"kdel markers").digest(2048))
    for value in (source[i : i + w] for i in range(0, len(source), 16)):
        shifts = () if u == 8 else (u, 2 * u)
        if all((int(value[:-s], 2) ^ int(value[s:], 2)).bit_count() >= 2 for s in shifts):
            yield value


def skeleton(p, k, u):
    """A codeword with only its markers set, each level's slices, and the payload's slices."""
    word, levels, payload = [], [[] for _ in p.widths], []
    marks = markers(p.widths[-1], u)
    for i in range(1, p.symbols + 1):
        v = (i & -i).bit_length() - 1
        width, size = p.widths[v] - p.trim * (i == 1), count(p.symbols, v)
        levels[v].append(slice(len(word), len(word) + width))
        word += "0" * width if size > k else next(marks)
        if len(levels[v]) <= size - k:
            payload.append(levels[v][-1])
    return word, levels, payload


def probes(levels, v, u):
    """For each probe of level v, the numbers of its units."""
    above = sorted((s.start, s.stop) for level in levels[v + 1 :] for s in level)
    return [range(start // u, stop // u) for start, stop in above]


def units(word, u):
    return ["".join(word[i : i + u]) for i in range(0, len(word), u)]


def solve(word, level, erased, w):
    symbols = fill([int("".join(word[s]), 2) for s in level], erased, w)
    for j in erased:
        word[level[j]] = f"{symbols[j]:0{w}b}"[level[j].start - level[j].stop :]


def mask(data, seed):
    return bytes(map(xor, data, shake_128(seed).digest(len(data))))


def mask_tail(tail, seed):
    starts = range(0, len(tail), 168)
    return b"".join(mask(tail[i : i + 168], seed + (i // 168).to_bytes(2, "big")) for i in starts)


def scramble(body, salt):
    data, h, salt = to_bytes(body), min(16, len(body) // 16), bytes([salt])
    head = mask(data[:h], salt + sha256(data[h:]).digest())
    return to_bits(salt + head + mask_tail(data[h:], salt + head))[: 8 + len(body)]


def unscramble(payload):
    b, data = len(payload) - 8, to_bytes(payload)
    h = min(16, b // 16)
    tail = to_bytes(to_bits(mask_tail(data[1 + h :], data[: 1 + h]))[: b - 8 * h])
    return to_bits(mask(data[1 : 1 + h], data[:1] + sha256(tail).digest()) + tail)[:b]


def certified(word, n, k, u, mirrored=False):
    p = plan(n, k, u)
    levels, c = skeleton(p, k, u)[1], units((word[::-1] if mirrored else word) + "0" * k * u, u)
    for v in coded(p.symbols, k):
        cost = [inf] * (k + 1)  # Indexed by lag; entry 0 stays infinite.
        forwards = list(probes(levels, v, u))
        backwards = [[len(word) // u - 1 - i for i in reversed(probe)] for probe in reversed(forwards)]
        for probe in backwards if mirrored else forwards:
            cost = [inf] + [min(cost[lag], lag) - 1 for lag in range(1, k + 1)]
            for i in probe:
                old, cost = [*cost, cost[k] + 1], [inf]
                for lag in range(1, k + 1):
                    match = old[lag] if c[i] == c[i + lag] else inf
                    cost.append(min(match, old[lag + 1], cost[lag - 1] + 1))
            if cost[1] <= 0:
                return False
    return True


def ladder_encode(message, k, u, with_mirror=False):
    p = plan(len(message), k, u)
    word, levels, payload = skeleton(p, k, u)
    for salt in range(256):
        bits = iter(scramble(message.ljust(p.room - 8, "0"), salt))
        for s in payload:
            word[s] = [next(bits) for _ in word[s]]
        for v in coded(p.symbols, k):
            solve(word, levels[v], range(len(levels[v]))[-k:], p.widths[v])
        if all(certified("".join(word), len(message), k, u, mirrored) for mirrored in {False, with_mirror}):
            return "".join(word)
    raise ValueError("no salt passes the certificate")


def ladder_decode(received, n, k, u):
    """The message, if at most k units were deleted. The result is not checked."""
    p = plan(n, k, u)
    if not p.length - k * u <= len(received) <= p.length:
        raise ValueError("the word has the wrong length")
    received = received[: p.length - k * u]
    word, levels, payload = skeleton(p, k, u)
    r = units(received, u)
    for v in coded(p.symbols, k):
        c, gaps, catches, offsets = units(word, u), levels[v], [], [0]
        for g, probe in enumerate(probes(levels, v, u)):
            for i in probe:
                if i - len(catches) >= len(r) or c[i] != r[i - len(catches)]:
                    catches.append(g)
            offsets.append(len(catches) * u)
        if len(catches) > k:
            raise ValueError("more than k deletions")
        erased = []
        for g in reversed(catches + [len(gaps) - 1] * (k - len(catches))):
            order = (*range(g, -1, -1), *range(len(gaps)))
            erased.append(next(j for j in order if j not in erased))
        for s, o in zip(gaps, offsets, strict=False):
            word[s] = received[s.start - o : s.stop - o].ljust(s.stop - s.start, "0")
        solve(word, gaps, erased, p.widths[v])
    return unscramble("".join("".join(word[s]) for s in payload))[:n]


def read_record(bits, at, size, k, u):
    """The content of the first record at or after bit `at`, and where to look for the next."""
    if (at := bits.find("1", at)) < 0:
        raise ValueError("the input ends before a record that is due")
    start, length = at + max((k + 1) * u, 9), plan(8 * size, k, u).length
    word = bits[start : start + length - k * u].ljust(length - k * u, "0")
    return to_bytes(ladder_decode(word, 8 * size, k, u)), start + length


def chain(chain_hash, data):
    return sha256(chain_hash + sha256(data).digest()).digest()[:8]


def tag(settings, position_and_hash, data):
    return sha256(b"kdel" + settings + position_and_hash + sha256(data).digest()).digest()[:8]


def parity_frame(group, r):
    total = bytes(len(group[0]))
    for i, data in enumerate(group):
        factor = power((128 + r) ^ i, 254, 8)
        scaled = data.translate(bytes(multiply(byte, factor, 8) for byte in range(256)))
        total = bytes(map(xor, total, scaled.ljust(len(total), b"\0")))
    return total


def find_header(bits, at):
    for strength, u in ((strength, u) for strength in STRENGTHS for u in (1, 8)):
        try:
            content = read_record(bits, at, 26, strength, u)[0]
        except ValueError:
            continue
        if content[22:] == tag(content[:6], content[6:22], b"")[:4]:
            return content
    raise ValueError("no header")


def read_one_stream(bits, at):
    header = find_header(bits, at)
    settings, reach, chain_hash = header[:6], int.from_bytes(header[11:14], "big"), header[14:22]
    version, k, percent = settings[:3]
    kind, full = divmod(int.from_bytes(settings[3:], "big"), 1 << 17)
    if version != 1 or kind > 1 or not 1 <= k <= 64 or percent > 100:
        raise ValueError("not a ladder stream of version 1")
    u, full, frames = (1, 8)[kind], full + 1, []

    def read(f, row, size=0):
        """The data and reach of the record that is due, if it fits `chain_hash` and `reaches`."""
        nonlocal at
        if row in (0, 255):
            content, at = read_record(bits, at, 26, min(s for s in STRENGTHS if s >= k), u)
            data, fields, check, wanted = b"", content[6:22], content[22:], settings
        else:
            content, at = read_record(bits, at, size + 24, k, u)
            data, fields, check = content[:size], content[size:-8], content[-8:]
            wanted = data
        found = int.from_bytes(fields[5:8], "big")
        due = (f % 2**32).to_bytes(4, "big") + bytes([row]) + fields[5:8] + chain_hash
        sound = content.startswith(wanted) and tag(settings, fields, data).startswith(check)
        if not sound or fields != due or found not in reaches:
            raise ValueError(f"frame {f}, row {row} is damaged or out of place")
        return data, found

    reaches = [reach]
    for f in count_from():
        if f % 16 == 0:
            reaches = [read(f, 0)[1]]
        data, reach = read(f, 1, min(full, reaches[0]))
        if f == 0 and chain_hash != chain(b"", data):
            raise ValueError("the first chain hash is wrong")
        frames.append(data)
        chain_hash, reaches, last = chain(chain_hash, data), [reach], reach <= full
        if last or f % 100 == 99:
            group = frames[f - f % 100 :]
            group = [group[0].ljust(len(frames[0]), b"\0"), *group[1:]]
            rows = min(percent + 1, max(3, -(-len(group) * percent // 100))) if last and percent else percent
            for r in range(rows):
                if read(f, 2 + r, len(frames[0]))[0] != parity_frame(group, r):
                    raise ValueError(f"parity frame {r} after frame {f} is wrong")
        if last:
            if percent or f * full + reach > 64:
                read(f, 255)
            return b"".join(frames), at
        reaches = [reach - full] if reach < 2 * full else range(full, 2 * full + 1)


def read_stream(data):
    """The files in one or more ladder streams. Every record must be there."""
    bits = to_bits(data)
    result, at = read_one_stream(bits, 0)
    while bits.find("1", at) >= 0:
        more, at = read_one_stream(bits, at)
        result += more
    return result


def vt_encode(message):
    r = next(r for r in count_from() if 2**r >= len(message) + r + 1)
    length, bits = len(message) + r, iter(message)
    word = [next(bits) if i & (i - 1) else "0" for i in range(1, length + 1)]
    lack = -sum(i for i, bit in enumerate(word, 1) if bit == "1") % (length + 1)
    for b in range(r):
        word[2**b - 1] = str(lack >> b & 1)
    return "".join(word)


def compact_word(message, k, salt):
    """The candidate codeword for a salt, whether or not it passes the certificate."""
    word = scramble(message, salt)[2:]
    r = 2 * k
    while 2**r < (4 if k == 1 else 2) * comb((len(word) + r) // 2 + 1, k) * comb(len(word) + r, k):
        r += 1
    source = to_bits(shake_128(b"kdel compact").digest(8 * len(word)))
    columns = (int(source[64 * i : 64 * i + r], 2) for i, bit in enumerate(word) if bit == "1")
    return word + f"{reduce(xor, columns, 0):0{r}b}"
