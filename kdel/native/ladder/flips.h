/* The decoder for flips: with no slip, each level is a Reed-Solomon word with errors. See flips.py. */
#pragma once

#include "errors.h"

INLINE void flip_bits(uint8_t *bits, size_t position, unsigned width, uint64_t change) {
    uint8_t *at = bits + position / 8;
    store64(at, load64(at) ^ BIG_END(change << (64 - width) >> position % 8));
}

/* scratch->in, a word with wrong symbols, becomes scratch->out, a word with the right markers and parity. */
HOT int unflip(const Ladder *ladder, const Planes *planes, Scratch *scratch) {
    const uint32_t *start = ladder->start;
    const uint8_t *received = scratch->in;
    uint32_t *restrict row = scratch->row;
    memcpy(scratch->out, received, bytes_for(ladder->length));
    /* From the top down, as the short levels are the cheapest place to find that the word has slipped. */
    for (unsigned v = ladder->coded; v-- > 0;) {
        const uint32_t count = ladder->level[v].count, width = ladder->level[v].field.width;
        for (uint32_t j = 0, i = 1 << v; j < count; j++, i += 2 << v) row[j] = get_bits(received, start[i], width);
        if (v == 0) row[0] >>= ladder->trim;
        Row sums;
        Repair repair;
        repair.count = 0;
        level_syndromes(ladder, v, row, &sums);
        if (!find_repair(ladder, planes, v, &sums, &repair)) return 0;
        for (unsigned e = 0; e < repair.count; e++) {
            const uint32_t i = symbol_at(v, repair.place[e]);
            if (repair.change.at[e] >> width_of(ladder, i)) return 0; /* a trimmed bit */
            flip_bits(scratch->out, start[i], width_of(ladder, i), repair.change.at[e]);
        }
    }
    for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++) {
        const uint32_t i = j << ladder->coded, width = width_of(ladder, i);
        flip_bits(scratch->out, start[i], width, get_bits(received, start[i], width) ^ ladder->marker[j]);
    }
    return 1;
}
