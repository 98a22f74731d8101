/* The ladder's decoder for flips (substituted units). The Python reference is `unflip` in
 * kdel/codes/ladder/deletions.py.
 *
 * Without insertions or deletions every symbol is still in its position, so each coded level (see layout.h) is decoded
 * as a Reed-Solomon codeword with errors. */
#pragma once

#include "errors.h"

/* XORs `change` onto the `width` bits from bit `position` on. `width` must be 1 to 56. */
INLINE void flip_bits(uint8_t *bits, size_t position, unsigned width, uint64_t change) {
    uint8_t *at = bits + position / 8;
    store64(at, load64(at) ^ BIG_END(change << (64 - width) >> position % 8));
}

/* Corrects the full-length word in scratch->in, and writes the codeword to scratch->out. Returns 1, or 0 if decoding
 * fails. It succeeds if no coded level has more than k / 2 wrong symbols. `planes` must have been built. */
HOT int unflip(const Ladder *ladder, const Planes *planes, Scratch *scratch) {
    const uint32_t *start = ladder->start;
    const uint8_t *received = scratch->in;
    uint32_t *restrict row = scratch->row;
    memcpy(scratch->out, received, bytes_for(ladder->length));
    /* The short top levels come first, because they are the cheapest way to reject a word that has indels. */
    for (unsigned v = ladder->coded; v-- > 0;) {
        const uint32_t count = ladder->level[v].count, width = ladder->level[v].field.width;
        for (uint32_t j = 0, i = 1 << v; j < count; j++, i += 2 << v) row[j] = get_bits(received, start[i], width);
        if (v == 0) row[0] >>= ladder->trim;
        Row syndromes;
        Repair repair;
        repair.count = 0;
        level_syndromes(ladder, v, row, &syndromes);
        if (!find_repair(ladder, planes, v, &syndromes, &repair)) return 0;
        for (unsigned e = 0; e < repair.count; e++) {
            const uint32_t i = symbol_at(v, repair.position[e]);
            /* A correction must not set a trimmed bit of symbol 1. */
            if (repair.change.at[e] >> width_of(ladder, i)) return 0;
            flip_bits(scratch->out, start[i], width_of(ladder, i), repair.change.at[e]);
        }
    }
    for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++) {
        const uint32_t i = j << ladder->coded, width = width_of(ladder, i);
        flip_bits(scratch->out, start[i], width, get_bits(received, start[i], width) ^ ladder->marker[j]);
    }
    return 1;
}
