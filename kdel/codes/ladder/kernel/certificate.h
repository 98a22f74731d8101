/* The certificate, with all lags of one position in one machine word. See certificate.py. */
#pragma once

#include "layout.h"

/* A copy with the first bit lowest, so that a carry runs from small lags to large ones. */
INLINE void reverse_bytes(uint8_t *out, const uint8_t *in, size_t size) {
    for (size_t i = 0; i < size; i += 8) {
        uint64_t x = load64(in + i);
        x = (x >> 1 & 0x5555555555555555) | (x & 0x5555555555555555) << 1;
        x = (x >> 2 & 0x3333333333333333) | (x & 0x3333333333333333) << 2;
        store64(out + i, (x >> 4 & 0x0F0F0F0F0F0F0F0F) | (x & 0x0F0F0F0F0F0F0F0F) << 4);
    }
}

/* At least 57 bits from `position` on, the first lowest. */
INLINE uint64_t window(const uint8_t *reversed, size_t position) {
    return LITTLE_END(load64(reversed + position / 8)) >> position % 8;
}

/* Bit l - 1 is set if the unit at `position` equals the unit l places on. Bits from k up are arbitrary. */
INLINE uint64_t matches(const uint8_t *reversed, size_t position, unsigned unit, unsigned k) {
    uint64_t here = window(reversed, position), found = 0;
    if (unit == 1) return (window(reversed, position + 32) << 31 | (here >> 1 & 0x7FFFFFFF) |
                           window(reversed, position + 64) << 63) ^ ((here & 1) - 1);
    if (unit == 8) {
        const uint64_t low = 0x7F7F7F7F7F7F7F7F;
        for (unsigned lag = 0; lag < k; lag += 8) {
            uint64_t x = window(reversed, position + 8 + 8 * lag) ^ (here & 0xFF) * 0x0101010101010101;
            uint64_t equal = ~(((x & low) + low) | x | low);
            found |= (equal >> 7) * 0x0102040810204080 >> 56 << lag;
        }
        return found;
    }
    for (unsigned lag = 0; lag < k; lag++)
        found |= (uint64_t)!((window(reversed, position + unit * (lag + 1)) ^ here) & ((1 << unit) - 1)) << lag;
    return found;
}

/* One unit of the recurrence. The top k - 1 .. 63 bits of `steps` stay set. Returns the rise of cost[1]. */
INLINE unsigned advance(uint64_t *steps, uint64_t match, uint64_t fresh_top) {
    uint64_t kept = *steps & match, moved = (*steps + kept) | (*steps - kept);
    *steps = moved >> 1 | fresh_top;
    return moved & 1;
}

/* Takes `steps` through one probe. Returns 0 on a violation. */
INLINE int cross(const Ladder *ladder, const uint8_t *reversed, uint32_t probe, uint64_t *state) {
    const unsigned k = ladder->k, unit = ladder->unit;
    const uint64_t top = ~0ull << (k - 1);
    uint32_t position = ladder->start[probe], end = ladder->start[probe + 1];
    uint64_t steps = *state;
    unsigned cost = 0;
    if (unit == 1 && k + MAX_WIDTH <= 56) /* one window holds the probe and all that it is compared with */
        for (uint64_t bits = window(reversed, position); position < end; position++, bits >>= 1)
            cost += advance(&steps, bits >> 1 ^ ((bits & 1) - 1), top);
    else
        for (; position < end; position += unit) cost += advance(&steps, matches(reversed, position, unit, k), top);
    if (!cost) return 0;
    while (--cost && ~steps) steps |= steps + 1;
    *state = steps;
    return 1;
}

#define UNKNOWN_LAG 0xFF

/* For each probe, eight at a time: how many lags, from 1 up, fail to carry a fresh matcher through it
 * without a catch. k means that it cannot start a violation. Probe i is lag[i / 2]. */
INLINE void filter_probes(const Ladder *ladder, Scratch *scratch) {
    const unsigned k = ladder->k;
    const uint32_t probes = ladder->symbols / 2, *start = ladder->start;
    unsigned widest = 0;
    for (unsigned v = 1; v < ladder->levels; v++)
        widest = ladder->level[v].field.width > widest ? ladder->level[v].field.width : widest;
    if (ladder->unit != 1 || widest + k > 32) {
        memset(scratch->lag, UNKNOWN_LAG, probes + 1);
        return;
    }
    uint32_t *bits = scratch->row, *inside = scratch->value;
    const uint8_t *reversed = scratch->reversed;
    uint8_t *lags = scratch->lag;
    for (uint32_t j = 1; j <= probes; j++) {
        bits[j] = window(reversed, start[2 * j]);
        inside[j] = (1u << (start[2 * j + 1] - start[2 * j])) - 1;
    }
    for (uint32_t j = 1; j <= probes; j += LANES) {
        Lanes x = *(Lanes *)(bits + j), probe = *(Lanes *)(inside + j), ahead = x, left = probe, failed = {0};
        for (unsigned lag = 1; lag <= k; lag++) {
            ahead >>= 1;
            Lanes wrong = (x ^ ahead) & left;
            left = (wrong | -wrong) & probe; /* from the first mismatch on */
            failed -= (Lanes)(left != 0);
        }
        for (unsigned lane = 0; lane < LANES; lane++) lags[j + lane] = failed[lane];
    }
}

/* Whether scratch->in is certified. */
HOT int certified(const Ladder *ladder, Scratch *scratch) {
    const uint64_t fresh = ~0ull;
    const unsigned k = ladder->k;
    const uint32_t probes = ladder->symbols / 2;
    reverse_bytes(scratch->reversed, scratch->in, bytes_for(ladder->length));
    filter_probes(ladder, scratch);
    /* Only a probe that a fresh matcher can cross starts anything. The list shrinks from level to level. */
    uint32_t *starters = scratch->row, count = 0;
    const uint8_t *lags = scratch->lag;
    for (uint32_t j = 1; j <= probes; j++) {
        starters[count] = j;
        count += lags[j] != k;
    }
    for (unsigned v = 0; v < ladder->coded; v++) {
        uint32_t done = 0, kept = 0;
        for (uint32_t s = 0; s < count; s++) {
            uint32_t j = starters[s];
            starters[kept] = j;
            kept += !(j >> v & 1);
            if (j <= done) continue;
            uint64_t steps = fresh;
            if (lags[j] == UNKNOWN_LAG) {
                if (!cross(ladder, scratch->reversed, 2 * j, &steps)) return 0;
            } else if (lags[j] == 0) {
                return 0;
            } else {
                steps ^= 1ull << (lags[j] - 1);
            }
            while (steps != fresh && j + (1 << v) <= probes) {
                j += 1 << v;
                if (!cross(ladder, scratch->reversed, 2 * j, &steps)) return 0;
            }
            done = j;
        }
        count = kept;
    }
    return 1;
}
