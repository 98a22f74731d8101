/* Checks the certificate: the encoder's test that guarantees that a codeword can be decoded after any k deletions. The
 * Python reference is `certified` in kdel/codes/ladder/deletions.py, whose module docstring states the recurrence.
 * docs/reference/ladder.md has the proof, and layout.h defines levels, probes and units.
 *
 * The matcher (matcher.h) catches a deletion when a probe mismatches. Its lag is the number of deletions that it has
 * passed without catching them. A violation is a way for d deletions to keep the lag above 0 through d consecutive
 * probes, and a codeword passes if it has none. The recurrence tracks cost[l] for the lags l = 1 to k. Its state
 * between two probes is one integer, `steps`, whose bit l - 1 is cost[l + 1] - cost[l]. To cross a probe is to run the
 * recurrence through it. The initial state, with all bits set, is called fresh.
 *
 * There are three implementations with the same result, and `certified` picks the fastest for the layout. */
#pragma once

#include "layout.h"

#define MAX_WAYS 3 /* the most vectors that cross_lanes works on at once */
#define SMALL_K 11 /* up to this k, most probes leave a fresh state fresh */

typedef int32_t SignedLanes __attribute__((vector_size(sizeof(Lanes))));

/* Returns whether any lane of the vector is not zero. */
INLINE int any_lane(Lanes lanes) {
    uint64_t parts[LANES / 2], any = 0;
    memcpy(parts, &lanes, sizeof parts);
    for (unsigned i = 0; i < LANES / 2; i++) any |= parts[i];
    return any != 0;
}

/* Copies `size` bytes, rounded up to a multiple of 8, and reverses the order of the bits within each byte. In the copy,
 * called `reversed` below, earlier bits are less significant, so a carry runs from small lags to large ones. */
INLINE void reverse_bytes(uint8_t *out, const uint8_t *in, size_t size) {
    for (size_t i = 0; i < size; i += 8) {
        uint64_t x = load64(in + i);
        x = (x >> 1 & 0x5555555555555555) | (x & 0x5555555555555555) << 1;
        x = (x >> 2 & 0x3333333333333333) | (x & 0x3333333333333333) << 2;
        store64(out + i, (x >> 4 & 0x0F0F0F0F0F0F0F0F) | (x & 0x0F0F0F0F0F0F0F0F) << 4);
    }
}

/* Returns at least 57 bits of `reversed` from bit `position` on, with the first of them in the lowest bit. */
INLINE uint64_t window(const uint8_t *reversed, size_t position) {
    return LITTLE_END(load64(reversed + position / 8)) >> position % 8;
}

/* Returns a mask whose bit l - 1 is set if the unit at bit `position` equals the unit l units later, for l = 1 to k.
 * The bits from k up are arbitrary. */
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
    for (unsigned lag = 0; lag < k; lag += 16) {
        uint32_t x = window(reversed, position + 2 + 2 * lag) ^ (here & 3) * 0x55555555;
        /* Each pair of bits gives one result, in its lower bit. The next steps pack those 16 results together. */
        x = ~(x | x >> 1) & 0x55555555;
        x = (x | x >> 1) & 0x33333333;
        x = (x | x >> 2) & 0x0F0F0F0F;
        x = (x | x >> 4) & 0x00FF00FF;
        found |= (uint64_t)(uint16_t)(x | x >> 8) << lag;
    }
    return found;
}

/* Crosses the probe that occupies bits `from` to `to`, and updates `*state`. Returns 0 on a violation, and otherwise 1.
 * Bits k - 1 to 63 of a state are always set. */
INLINE int cross_between(const Ladder *ladder, const uint8_t *reversed, uint32_t from, uint32_t to, uint64_t *state) {
    const unsigned k = ladder->k, unit = ladder->unit;
    const uint64_t top = ~0ull << (k - 1);
    uint64_t steps = *state;
    unsigned cost = 0;
    for (uint32_t position = from; position < to; position += unit) {
        uint64_t kept = steps & matches(reversed, position, unit, k), moved = (steps + kept) | (steps - kept);
        cost += moved & 1;
        steps = moved >> 1 | top;
    }
    if (!cost) return 0;
    /* Apply cost[l] = min(cost[l], l) for the next probe, which sets the lowest cost[1] - 1 zero bits. */
    while (--cost && ~steps) steps |= steps + 1;
    *state = steps;
    return 1;
}

/* Does what cross_between does, for the probe with the symbol number `probe`. */
INLINE int cross(const Ladder *ladder, const uint8_t *reversed, uint32_t probe, uint64_t *state) {
    return cross_between(ladder, reversed, ladder->start[probe], ladder->start[probe + 1], state);
}

typedef uint8_t Bytes __attribute__((vector_size(16), aligned(1), may_alias));
typedef uint64_t Halves __attribute__((vector_size(16)));

/* Returns whether the byte at `at` occurs again within the next k bytes, with k rounded up to a multiple of 16. */
INLINE int recurs(const uint8_t *at, unsigned k) {
    Halves found = {0};
    for (unsigned lag = 1; lag <= k; lag += 16) found |= (Halves)(*(Bytes *)(at + lag) == *at);
    return (found[0] | found[1]) != 0;
}

/* A quick filter for layouts whose unit is the byte. Sets harmless[probe] for each probe whose first or last byte
 * matches at no lag, because such a probe leaves a fresh state fresh. Clears the flag of every other probe. */
INLINE void mark_harmless_bytes(const Ladder *ladder, const uint8_t *word, uint8_t *restrict harmless) {
    const uint32_t k = ladder->k, symbols = ladder->symbols, *start = ladder->start;
    for (size_t probe = 2; probe <= symbols; probe += 2)
        harmless[probe] = !(recurs(word + start[probe] / 8, k) & recurs(word + start[probe + 1] / 8 - 1, k));
}

/* Returns whether the codeword passes, by crossing one probe at a time. This works for any layout. It needs the
 * codeword in both scratch->in and scratch->reversed.
 *
 * Level 0 meets every probe, and marks as harmless those that leave a fresh state fresh. Higher levels skip such a
 * probe whenever they reach it in the fresh state. */
INLINE int certified_singly(const Ladder *ladder, Scratch *scratch) {
    const uint64_t fresh = ~0ull;
    uint8_t *harmless = scratch->flag;
    memset(harmless, 0, ladder->symbols + 1);
    if (ladder->unit == 8) mark_harmless_bytes(ladder, scratch->in, harmless);
    for (unsigned v = 0; v < ladder->coded; v++) {
        uint64_t steps = fresh;
        for (uint32_t probe = 2 << v; probe <= ladder->symbols; probe += 2 << v) {
            if (steps == fresh && harmless[probe]) continue;
            if (!cross(ladder, scratch->reversed, probe, &steps)) return 0;
            /* The fresh state has the highest costs of all. So a probe that turns any state fresh also keeps a fresh
             * one fresh. */
            harmless[probe] = steps == fresh;
        }
    }
    return 1;
}

/* The second implementation is for a unit of one bit and a large k, where nearly every probe leaves a state that is not
 * fresh. It cuts ladder->chain, the list of the probes of all levels, into LANES runs, and processes one run in each
 * vector lane. */

/* Crosses one probe in each lane, and updates `steps`. A state takes `words` vectors (1 or 2), the lowest 32 bits
 * first. `text` takes one vector more, holds the codeword's bits from the start of the probe on, and is modified.
 * `inside` masks the probe's own bits. `*exit_cost` becomes cost[1] on leaving each probe, where 0 is a violation. */
INLINE void cross_words(const Ladder *ladder, unsigned words, Lanes *text, Lanes inside, Lanes *steps,
                        Lanes *exit_cost) {
    const uint32_t top = ~0u << (ladder->k - 1) % 32;
    Lanes cost = {0};
    for (unsigned i = 0; i < ladder->widest_probe; i++, inside >>= 1) {
        const Lanes active = -(inside & 1), flip = (text[0] & 1) - 1;
        Lanes moved[2], carry = {0};
        for (unsigned w = 0; w < words; w++) {
            text[w] = text[w] >> 1 | text[w + 1] << 31;
            const Lanes kept = steps[w] & (text[w] ^ flip), sum = steps[w] + kept + carry;
            moved[w] = sum | (steps[w] ^ kept);
            carry = (kept | (steps[w] & ~sum)) >> 31;
        }
        text[words] >>= 1;
        cost += moved[0] & inside & 1;
        for (unsigned w = 0; w < words; w++) {
            const Lanes next = w + 1 < words ? moved[w] >> 1 | moved[w + 1] << 31 : moved[w] >> 1 | top;
            steps[w] = (next & active) | (steps[w] & ~active);
        }
    }
    for (int32_t rise = 1; rise < (int32_t)ladder->widest_probe; rise++) {
        Lanes due = (Lanes)((SignedLanes)cost > rise);
        for (unsigned w = 0; w < words; w++) {
            const Lanes raised = steps[w] + 1;
            steps[w] |= raised & due;
            due &= (Lanes)(raised == 0);
        }
    }
    *exit_cost = cost;
}

/* Returns whether entry `at` of the chain is the first probe of its level. */
INLINE int begins_level(const uint32_t *chain, uint32_t at) { return at == 0 || chain[at] <= chain[at - 1]; }

/* Returns whether the codeword in scratch->reversed passes. The unit must be one bit, and k at most 32 * `words`.
 *
 * The first pass starts each run from the fresh state, which can hide a violation but never invent one. The second pass
 * redoes the start of each run from its true state. */
INLINE int certified_in_runs(const Ladder *ladder, Scratch *scratch, unsigned words) {
    const uint32_t chain_length = ladder->chain_length, run = (chain_length + LANES - 1) / LANES,
                   *chain = ladder->chain, *start = ladder->start;
    const uint8_t *reversed = scratch->reversed;
    /* The two halves of the state after probe i of each run, at the index i * LANES + lane. */
    uint32_t *low = scratch->stretch_state, *high = scratch->stretch_bits;
    Lanes steps[2] = {~(Lanes){0}, ~(Lanes){0}};
    for (uint32_t i = 0; i < run; i++) {
        Lanes text[3], widths, fresh, cost;
        uint32_t windows[3][LANES] = {{0}};
        UNROLL for (unsigned lane = 0; lane < LANES; lane++) {
            /* A lane that is past the end of the chain takes the first probe again. */
            const uint32_t at = lane * run + i < chain_length ? lane * run + i : 0, position = start[chain[at]];
            for (unsigned w = 0; w <= words; w++) windows[w][lane] = window(reversed + 4 * w, position);
            widths[lane] = start[chain[at] + 1] - position;
            fresh[lane] = -begins_level(chain, at);
        }
        memcpy(text, windows, sizeof text);
        for (unsigned w = 0; w < words; w++) steps[w] |= fresh;
        cross_words(ladder, words, text, (((Lanes){0} + 1) << widths) - 1, steps, &cost);
        if (any_lane((Lanes)(cost == 0))) return 0;
        ((Lanes *)low)[i] = steps[0], ((Lanes *)high)[i] = steps[1];
    }
    /* Carry the true state into each run, until it equals the state that the first pass had at that probe. From there
     * on, the first pass was right. */
    uint64_t state = ~0ull;
    for (uint32_t lane = 0; lane * run < chain_length; lane++)
        for (uint32_t i = 0, at = lane * run; i < run && at < chain_length; i++, at++) {
            if (begins_level(chain, at)) state = ~0ull;
            if (!cross(ladder, reversed, chain[at], &state)) return 0;
            if (state != ((uint64_t)high[i * LANES + lane] << 32 | low[i * LANES + lane])) continue;
            state = (uint64_t)high[(run - 1) * LANES + lane] << 32 | low[(run - 1) * LANES + lane];
            break;
        }
    return 1;
}

/* The third implementation is for a unit of one bit and a small k, where a probe and the k bits after it fit one 32-bit
 * lane. Here probe j means symbol 2j. bits[j] holds the codeword from the start of that probe on, first bit lowest, and
 * inside[j] masks the probe's own bits. */

/* Sets lags[j], for probes 1 to `probes`, to the number of times that the lag must rise for a matcher that enters with
 * lag 1 to get through probe j without a catch, but at most k. A result of 0 is a violation, and k means that the probe
 * leaves a fresh state fresh. */
INLINE void filter_probes(unsigned k, uint32_t probes, const uint32_t *bits, const uint32_t *inside, uint8_t *lags) {
    for (uint32_t j = 1; j <= probes; j += LANES) {
        Lanes x = *(Lanes *)(bits + j), probe = *(Lanes *)(inside + j), ahead = x, left = probe, failed = {0};
        for (unsigned lag = 1; lag <= k; lag++) {
            ahead >>= 1;
            Lanes wrong = (x ^ ahead) & left;
            left = (wrong | -wrong) & probe; /* the probe's bits from the first mismatch on */
            failed -= (Lanes)(left != 0);
        }
        for (unsigned lane = 0; lane < LANES; lane++) lags[j + lane] = failed[lane];
    }
}

/* Crosses one probe in each lane of `ways` vectors, updates `state`, and sets the lanes of `*violated` in which there
 * is a violation. The vectors are interleaved because each step of one vector must wait for its previous step. */
INLINE void cross_lanes(const Ladder *ladder, const int ways, const Lanes *bits, const Lanes *inside, Lanes *state,
                        Lanes *violated) {
    const uint32_t top = ~0u << (ladder->k - 1);
    Lanes x[MAX_WAYS], left[MAX_WAYS], steps[MAX_WAYS], cost[MAX_WAYS] = {{0}};
    UNROLL for (int w = 0; w < ways; w++) x[w] = bits[w], left[w] = inside[w], steps[w] = state[w];
    for (unsigned i = 0; i < ladder->widest_probe; i++)
        UNROLL for (int w = 0; w < ways; w++) {
            const Lanes active = -(left[w] & 1), kept = steps[w] & (x[w] >> 1 ^ ((x[w] & 1) - 1));
            const Lanes moved = (steps[w] + kept) | (steps[w] ^ kept);
            cost[w] += moved & left[w] & 1;
            steps[w] = ((moved >> 1 | top) & active) | (steps[w] & ~active);
            x[w] >>= 1, left[w] >>= 1;
        }
    for (unsigned rise = 1; rise < ladder->k; rise++)
        UNROLL for (int w = 0; w < ways; w++) steps[w] |= (steps[w] + 1) & (Lanes)(cost[w] > rise);
    UNROLL for (int w = 0; w < ways; w++) *violated |= (Lanes)(cost[w] == 0), state[w] = steps[w];
}

/* Follows `count` stretches of consecutive probes, in parallel, until each is in the fresh state again or has passed
 * the end of the codeword. Returns 0 on a violation, and otherwise 1.
 *
 * Stretch s enters probe scratch->stretch_at[s] in the state scratch->stretch_state[s], and advances by `stride` probes
 * at a time. scratch->row and scratch->value must hold the arrays `bits` and `inside`. */
INLINE int follow(const Ladder *ladder, Scratch *scratch, uint32_t count, uint32_t stride) {
    const uint32_t probes = ladder->symbols / 2, *bits = scratch->row, *inside = scratch->value;
    uint32_t *at = scratch->stretch_at, *state = scratch->stretch_state;
    uint32_t *x = scratch->stretch_bits, *probe = scratch->stretch_inside;
    while (count) {
        /* Pad the last vector with copies of the first stretch. */
        for (uint32_t s = count; s % LANES; s++) at[s] = at[0], state[s] = state[0];
        const uint32_t padded = (count + LANES - 1) / LANES * LANES;
        for (uint32_t s = 0; s < padded; s++) x[s] = bits[at[s]], probe[s] = inside[at[s]];
        Lanes violated = {0};
        uint32_t s = 0;
        for (; s + MAX_WAYS * LANES <= padded; s += MAX_WAYS * LANES)
            cross_lanes(ladder, MAX_WAYS, (Lanes *)(x + s), (Lanes *)(probe + s), (Lanes *)(state + s), &violated);
        for (; s < padded; s += LANES)
            cross_lanes(ladder, 1, (Lanes *)(x + s), (Lanes *)(probe + s), (Lanes *)(state + s), &violated);
        for (unsigned lane = 0; lane < LANES; lane++)
            if (violated[lane]) return 0;
        uint32_t kept = 0;
        for (uint32_t s = 0; s < count; s++) {
            const uint32_t next = at[s] + stride, steps = state[s];
            at[kept] = next, state[kept] = steps;
            kept += (steps != ~0u) & (next <= probes);
        }
        count = kept;
    }
    return 1;
}

/* Returns whether the codeword in scratch->reversed passes. The unit must be one bit, and widest_probe + k at most 32.
 *
 * A shortest violation begins at a probe that does not leave a fresh state fresh. Only those probes, the starters, are
 * followed on each level. */
INLINE int certified_in_lanes(const Ladder *ladder, Scratch *scratch) {
    const uint32_t probes = ladder->symbols / 2, *start = ladder->start, k = ladder->k;
    uint32_t *bits = scratch->row, *inside = scratch->value, *starters = scratch->starters, count = 0;
    uint8_t *lags = scratch->flag;
    const uint8_t *reversed = scratch->reversed;
    for (uint32_t j = 1; j <= probes; j++) bits[j] = window(reversed, start[2 * j]);
    for (size_t j = 1; j <= probes; j++) inside[j] = (1u << (start[2 * j + 1] - start[2 * j])) - 1;
    filter_probes(k, probes, bits, inside, lags);
    if (memchr(lags + 1, 0, probes)) return 0;
    for (uint32_t j = 1; j <= probes; j += 8) {
        const uint64_t differ = LITTLE_END(load64(lags + j)) ^ k * 0x0101010101010101ull;
        if (differ)
            UNROLL for (uint32_t i = 0; i < 8; i++) starters[count] = j + i, count += (differ >> 8 * i & 0xFF) != 0;
    }
    while (count && starters[count - 1] > probes) count--;
    for (unsigned v = 0; v < ladder->coded; v++) {
        uint32_t stretches = 0, kept = 0;
        for (uint32_t s = 0; s < count; s++) {
            uint32_t j = starters[s];
            scratch->stretch_at[stretches] = j + (1 << v);
            scratch->stretch_state[stretches] = ~(1u << (lags[j] - 1));
            stretches += j + (1 << v) <= probes;
            starters[kept] = j;
            kept += !(j >> v & 1);
        }
        if (!follow(ladder, scratch, stretches, 1 << v)) return 0;
        count = kept;
    }
    return 1;
}

/* Returns whether the codeword in scratch->in passes the certificate. */
HOT int certified(const Ladder *ladder, Scratch *scratch) {
    reverse_bytes(scratch->reversed, scratch->in, bytes_for(ladder->length));
    if (ladder->unit != 1) return certified_singly(ladder, scratch);
    if (ladder->k <= SMALL_K && ladder->widest_probe + ladder->k <= 32) return certified_in_lanes(ladder, scratch);
    return ladder->k <= 32 ? certified_in_runs(ladder, scratch, 1) : certified_in_runs(ladder, scratch, 2);
}

/* Returns whether the codeword in scratch->in passes the certificate when it is read from end to start. Reversing the
 * order of its bytes gives that mirror image with the first bit lowest, which is the form that cross_between needs. */
HOT int mirror_certified(const Ladder *ladder, Scratch *scratch) {
    const uint32_t size = bytes_for(ladder->length), end = 8 * size, *start = ladder->start;
    uint8_t *harmless = memset(scratch->flag, 0, ladder->symbols + 1);
    for (uint32_t i = 0; i < size; i++) scratch->reversed[i] = scratch->in[size - 1 - i];
    for (unsigned v = 0; v < ladder->coded; v++) {
        uint64_t steps = ~0ull;
        for (uint32_t probe = ladder->symbols >> (v + 1) << (v + 1); probe; probe -= 2 << v) {
            if (!~steps && harmless[probe]) continue;
            if (!cross_between(ladder, scratch->reversed, end - start[probe + 1], end - start[probe], &steps)) return 0;
            harmless[probe] = !~steps;
        }
    }
    return 1;
}
