/* The ladder's decoder for deletions. The Python references are `recover`, `match` and `erase` in
 * kdel/codes/ladder/deletions.py. layout.h defines levels, gaps, probes and units.
 *
 * It decodes the coded levels from the top down. On each, the matcher compares the known probes with the received word
 * from left to right. It takes each mismatch as one deletion, called a catch, and from there on reads one unit earlier;
 * the total shift is the offset. The gaps are read at the matcher's offset, each catch erases one gap, and Reed-Solomon
 * decoding fills in the erasures. The received word is always in scratch->in, and is exactly k units shorter than a
 * codeword. */
#pragma once

#include "layout.h"

/* The matcher's fast path on level v. Starting with index `gap`, it reads gaps into scratch->row for as long as the
 * probe after each matches at `offset` bits. Returns the index of the first gap that it did not read, going no further
 * than `stop`.
 *
 * `gap` must be at least 1, and the probes before `stop` must end inside the received word. It relies on each gap
 * beginning the same distance before its probe. */
INLINE size_t read_intact_gaps(const Ladder *ladder, Scratch *scratch, unsigned v, size_t gap, size_t stop,
                               uint32_t offset) {
    const size_t stride = 2 << v, width = ladder->level[v].field.width;
    const uint32_t *start = ladder->start + (gap + 1) * stride, *value = scratch->value + (gap + 1) * stride;
    const uint8_t *received = scratch->in;
    uint32_t *restrict row = scratch->row;
    if (v == 0) {
        _Pragma("GCC unroll 2") for (; gap < stop; gap++, start += 2, value += 2) {
            const size_t at = start[-1] - offset;
            const uint64_t both = BIG_END(load64(received + at / 8)) << at % 8;
            if (both << width >> (start[0] - start[1]) % 64 != *value) break;
            row[gap] = both >> (64 - width);
        }
        return gap;
    }
    const uint32_t ahead = ladder->start[stride] - ladder->start[stride / 2];
    for (; gap < stop; gap++, start += stride, value += stride) {
        const size_t at = start[0] - offset;
        if (BIG_END(load64(received + at / 8)) << at % 8 >> (start[0] - start[1]) % 64 != *value) break;
        row[gap] = get_bits(received, at - ahead, width);
    }
    return gap;
}

/* Runs the matcher on level v, whose probes must be in scratch->value. Reads the level's symbols into scratch->row, and
 * writes to `caught` the index of the gap before each of the k catches. Deletions that no probe catches are attributed
 * to the last gap. Returns 0 if there are more than k catches, and otherwise 1. */
INLINE int match(const Ladder *ladder, Scratch *scratch, unsigned v, uint32_t *caught) {
    const unsigned k = ladder->k, unit = ladder->unit, width = ladder->level[v].field.width;
    const uint32_t count = ladder->level[v].count, symbols = ladder->symbols, *start = ladder->start;
    const uint32_t end = ladder->length - k * unit, *value = scratch->value;
    const uint8_t *received = scratch->in;
    uint32_t *row = scratch->row, offset = 0;
    unsigned catches = 0;
    const size_t step = 1 << v;
    size_t inside = symbols / (2 * step); /* becomes the number of probes that end inside the received word */
    while (inside && start[2 * step * inside + 1] > end) inside--;
    for (size_t gap = 0; gap < count; gap++) {
        if (gap && (gap = read_intact_gaps(ladder, scratch, v, gap, inside, offset)) == count) break;
        const size_t probe = 2 * step * (gap + 1);
        row[gap] = get_bits(received, start[probe - step] - offset, width);
        if (probe > symbols) break;
        uint32_t at = start[probe], left = start[probe + 1] - at;
        const int whole = get_bits(received, at - offset, left) == value[probe] && at + left - offset <= end;
        if (__builtin_expect(whole, 1)) continue;
        for (; left; at += unit) {
            if (at + left - offset <= end) { /* skip straight to the first unit that differs */
                const uint32_t wrong = get_bits(received, at - offset, left) ^ (value[probe] & ((1u << left) - 1));
                if (!wrong) break;
                const uint32_t same = (left - 32 + __builtin_clz(wrong)) & -unit;
                at += same, left -= same;
            }
            left -= unit;
            uint32_t expected = value[probe] >> left & ((1 << unit) - 1);
            if (at - offset < end && get_bits(received, at - offset, unit) == expected) continue;
            if (catches == k) return 0;
            caught[catches++] = gap;
            offset += unit;
        }
    }
    while (catches < k) caught[catches++] = count - 1;
    if (v == 0) row[0] >>= ladder->trim;
    return 1;
}

/* Turns `gaps`, the ascending gap indices of k catches, into k distinct gaps to erase, in place. A catch erases the
 * nearest gap at or before its own that is not yet erased. If there is none, it erases the first gap that is not. */
INLINE void erase(unsigned k, uint32_t *gaps) {
    for (unsigned e = k - 1; e-- > 0;)
        if (gaps[e] >= gaps[e + 1]) gaps[e] = gaps[e + 1] ? gaps[e + 1] - 1 : 0;
    for (unsigned e = 0; e < k; e++)
        if (gaps[e] < e) gaps[e] = e;
}

/* Returns whether `part`, which is k units shorter than the codeword `word`, is a subsequence of it. */
INLINE int is_subsequence(const Ladder *ladder, const uint8_t *word, const uint8_t *part) {
    const uint32_t missing = ladder->k * ladder->unit, end = ladder->length - missing;
    for (uint32_t at = 0, offset = 0; at < end;) {
        unsigned width = end - at < 56 ? end - at : 56;
        uint64_t differ = get_bits(part, at, width) ^ get_bits(word, at + offset, width);
        if (!differ) {
            at += width;
            continue;
        }
        if (offset == missing) return 0;
        at += (__builtin_clzll(differ) - (64 - width)) / ladder->unit * ladder->unit;
        offset += ladder->unit;
    }
    return 1;
}

/* Writes the decoded codeword to scratch->out. Level 0 must be corrected in scratch->row, and the higher levels in
 * scratch->value. `caught` and `erased` are the k catches and erasures of level 0.
 *
 * Gaps that were not erased and probes without a catch are unchanged in the received word, so stretches of them are
 * copied from there in one piece. */
INLINE void write_word(const Ladder *ladder, Scratch *scratch, const uint32_t *caught, const uint32_t *erased) {
    const uint32_t k = ladder->k, last = ladder->level[0].count - 1, *start = ladder->start;
    Writer writer = {scratch->out, 0, 0};
    for (uint32_t gap = 0, catches = 0, erasures = 0;;) {
        const uint32_t i = 2 * gap + 1;
        push_bits(&writer, scratch->row[gap], width_of(ladder, i));
        if (i < ladder->symbols) push_bits(&writer, scratch->value[i + 1], width_of(ladder, i + 1));
        if (gap == last) return;
        while (catches < k && caught[catches] <= gap) catches++;
        while (erasures < k && erased[erasures] <= gap) erasures++;
        gap = catches < k ? caught[catches] : last;
        if (erasures < k && erased[erasures] < gap) gap = erased[erasures];
        push_span(&writer, scratch->in, start[i + 2] - catches * ladder->unit, start[2 * gap + 1] - start[i + 2]);
    }
}

/* Corrects the k deletions of the word in scratch->in, and writes the codeword to scratch->out. Returns 1 if it finds a
 * codeword of which the received word is a subsequence, and otherwise 0. */
HOT int recover(const Ladder *ladder, Scratch *scratch) {
    uint32_t *value = scratch->value, *row = scratch->row, caught[MAX_K], erased[MAX_K];
    for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++) value[j << ladder->coded] = ladder->marker[j];
    for (unsigned v = ladder->coded; v-- > 0;) {
        const Level *level = &ladder->level[v];
        if (!match(ladder, scratch, v, caught)) return 0;
        memcpy(erased, caught, ladder->k * sizeof(uint32_t));
        erase(ladder->k, erased);
        fill_erasures(ladder, level, row, erased);
        if (v == 0) break;
        for (size_t j = 0, count = level->count; j < count; j++) value[(2 * j + 1) << v] = row[j];
    }
    /* The trimmed bits of symbol 1 must be zero. */
    if (row[0] >> width_of(ladder, 1)) return 0;
    write_word(ladder, scratch, caught, erased);
    return is_subsequence(ladder, scratch->out, scratch->in);
}
