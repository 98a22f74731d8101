/* The decoder for deletions: match, erase, read and solve, from the coarsest level down. See matcher.py. */
#pragma once

#include "layout.h"

/* Reads level v's symbols into scratch->row, and notes the gap before each of the k catches.
 * Returns 0 if the probes catch more than k deletions. */
INLINE int match(const Ladder *ladder, Scratch *scratch, unsigned v, uint32_t *caught) {
    const unsigned k = ladder->k, unit = ladder->unit, width = ladder->level[v].field.width;
    const uint32_t count = ladder->level[v].count, symbols = ladder->symbols, *start = ladder->start;
    const uint32_t end = ladder->length - k * unit, *value = scratch->value;
    const uint8_t *received = scratch->in;
    uint32_t *row = scratch->row, offset = 0;
    unsigned catches = 0;
    for (uint32_t gap = 0, i = 1 << v; gap < count; gap++, i += 2 << v) {
        row[gap] = get_bits(received, start[i] - offset, width);
        uint32_t probe = i + (1 << v);
        if (probe > symbols) break;
        uint32_t at = start[probe], left = start[probe + 1] - at;
        if (get_bits(received, at - offset, left) == value[probe] && at + left - offset <= end) continue;
        for (; left; at += unit) {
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

/* Each catch erases the nearest free gap to its left; one that finds none takes the first free gap. */
INLINE void erase(unsigned k, uint32_t *gaps) {
    for (unsigned e = k - 1; e-- > 0;)
        if (gaps[e] >= gaps[e + 1]) gaps[e] = gaps[e + 1] ? gaps[e + 1] - 1 : 0;
    for (unsigned e = 0; e < k; e++)
        if (gaps[e] < e) gaps[e] = e;
}

/* Whether `part`, k units short, is a subsequence of `word`. */
INLINE int explains(const Ladder *ladder, const uint8_t *word, const uint8_t *part) {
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

/* scratch->in, exactly k units short, becomes scratch->out, the word that it came from. */
HOT int recover(const Ladder *ladder, Scratch *scratch) {
    const unsigned k = ladder->k;
    uint32_t *value = scratch->value, *row = scratch->row;
    for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++) value[j << ladder->coded] = ladder->marker[j];
    for (unsigned v = ladder->coded; v-- > 0;) {
        const Level *level = &ladder->level[v];
        const uint32_t count = level->count;
        uint32_t gaps[MAX_K];
        if (!match(ladder, scratch, v, gaps)) return 0;
        erase(k, gaps);
        Row locators = {0}, sums, errors;
        Weights weights;
        for (unsigned e = 0; e < k; e++) locators.at[e] = level->locators[gaps[e]];
        syndromes(level->field, ladder->blocks, &sums, row, count, level->checks);
        make_weights(level->field, k, ladder->blocks, &weights, &locators);
        solve(level->field, k, ladder->blocks, &errors, &weights, &sums);
        for (unsigned e = 0; e < k; e++) row[gaps[e]] ^= errors.at[e];
        for (uint32_t j = 0, i = 1 << v; j < count; j++, i += 2 << v) value[i] = row[j];
    }
    if (value[1] >> width_of(ladder, 1)) return 0;
    Writer writer = {scratch->out, 0, 0};
    const uint32_t *start = ladder->start, symbols = ladder->symbols;
    for (uint32_t i = 1; i < symbols; i += 2)
        push_bits(&writer, (uint64_t)value[i] << (start[i + 2] - start[i + 1]) | value[i + 1], start[i + 2] - start[i]);
    if (symbols % 2) push_bits(&writer, value[symbols], width_of(ladder, symbols));
    return explains(ladder, scratch->out, scratch->in);
}
