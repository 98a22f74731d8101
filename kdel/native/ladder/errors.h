/* Reed-Solomon decoding of errors and erasures together, for one coded level of a ladder codeword. The Python
 * references are `ReedSolomon.find_errors` and `ReedSolomon.fill` in kdel/codes/algebra/field.py.
 *
 * Symbol j has the locator X_j = a^j, where a is the field element x. Berlekamp-Massey gives the error-locator
 * polynomial, and a bit-sliced search finds its roots for a whole strip of PLANE_BITS symbols at once. */
#pragma once

#include "layout.h"

#define PLANE_BITS (32 * LANES) /* the symbols in a strip: one for each bit of a vector */

/* The tables for the root search: the powers X^0 to X^(k / 2) of each coded level's locators, in bit-sliced form. A
 * plane is a vector that holds the same bit of the same power for all symbols of a strip. Planes are ordered by strip,
 * then by power, then by bit. They are read-only once built. */
typedef struct {
    Lanes *level[MAX_LEVELS];
} Planes;

/* The corrections to a level: for each e below `count`, change.at[e] is XORed onto the symbol at index position[e]. */
typedef struct {
    unsigned count;
    uint32_t position[MAX_K];
    Row change;
} Repair;

/* Returns the number of vectors that hold `count` field elements. */
INLINE unsigned blocks_for(unsigned count) { return (count + LANES - 1) / LANES; }

/* Returns the field element `a` multiplied by x^times. */
INLINE uint32_t shift_up(Field field, uint32_t a, unsigned times) {
    while (times--) a = TIMES_X(field, a);
    return a;
}

/* Fills `planes`, which must be zeroed, with the first `powers` powers of the locators of `count` symbols. A plane
 * holds symbol j of its strip in lane j % LANES, at bit j / LANES. */
HOT void fill_planes(Field field, uint32_t count, unsigned powers, Lanes *planes) {
    for (unsigned t = 0; t < powers; t++) {
        Lanes power, step = (Lanes){0} + shift_up(field, 1, t * LANES);
        for (unsigned lane = 0; lane < LANES; lane++) power[lane] = shift_up(field, 1, t * lane);
        for (uint32_t j = 0; j < count; j += LANES) {
            Lanes *plane = planes + (j / PLANE_BITS * powers + t) * field.width;
            for (unsigned bit = 0; bit < field.width; bit++) plane[bit] |= (power >> bit & 1) << j % PLANE_BITS / LANES;
            multiply(field, 1, &power, &power, &step);
        }
    }
}

/* Builds the planes of each coded level that has none yet. Returns 0 if memory runs out. */
static int make_planes(const Ladder *ladder, Planes *planes) {
    const unsigned powers = ladder->k / 2 + 1;
    for (unsigned v = 0; v < ladder->coded; v++) {
        const Level *level = &ladder->level[v];
        if (__atomic_load_n(&planes->level[v], __ATOMIC_ACQUIRE)) continue;
        Lanes *built = calloc((level->count / PLANE_BITS + 1) * powers * level->field.width, sizeof(Lanes));
        Lanes *none = NULL;
        if (!built) return 0;
        fill_planes(level->field, level->count, powers, built);
        /* On free-threaded Python another thread may have built the same table meanwhile. The first one stays. */
        if (!__atomic_compare_exchange_n(&planes->level[v], &none, built, 0, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE))
            free(built);
    }
    return 1;
}

static void free_planes(Planes *planes) {
    for (unsigned v = 0; v < MAX_LEVELS; v++) free(planes->level[v]);
}

/* Finds the shortest linear recurrence of the `length` terms of `sequence`, by Berlekamp-Massey without division.
 * Returns its degree, and writes its degree + 1 coefficients, up to a constant factor, to `recurrence`. Returns -1 if
 * the degree exceeds length / 2.
 *
 * `current` is the recurrence so far times (sequence + z^(length + half)), shifted down by one element at each step. So
 * its first element is always the next discrepancy, and the recurrence itself ends up at the index `half`. */
INLINE int recurrence_of(Field field, const uint32_t *sequence, unsigned length, uint32_t *recurrence) {
    const unsigned half = length / 2, blocks = blocks_for(length + half + 1);
    uint32_t current[3 * MAX_K / 2 + 2 * LANES], previous[3 * MAX_K / 2 + 2 * LANES], scale = 1;
    memset(current, 0, (blocks + 1) * sizeof(Lanes));
    memcpy(current, sequence, length * sizeof(uint32_t));
    current[length + half] = 1;
    memcpy(previous, current, blocks * sizeof(Lanes));
    unsigned degree = 0;
    for (unsigned t = 0; t < length; t++) {
        const uint32_t discrepancy = current[0];
        const int grows = discrepancy && 2 * degree <= t;
        for (unsigned i = 0; i < blocks * LANES; i += LANES) {
            Lanes moved = *(Lanes *)(current + i + 1), next = discrepancy ? (Lanes){0} : moved;
            if (discrepancy) {
                add_scaled(field, 1, &next, &moved, scale);
                add_scaled(field, 1, &next, (Lanes *)(previous + i), discrepancy);
            }
            if (grows) *(Lanes *)(previous + i) = moved;
            *(Lanes *)(current + i) = next;
        }
        if (grows) degree = t + 1 - degree, scale = discrepancy;
        if (degree > half) return -1;
    }
    memcpy(recurrence, current + half, (degree + 1) * sizeof(uint32_t));
    return degree;
}

/* Finds the symbols whose locators are roots of the reversed `recurrence`, and appends their indices to the positions
 * of `repair`. Returns 1 if there are `degree` of them and none was already erased, and otherwise 0. `degree` must be
 * at least 1, and below `powers`, the number of powers in the level's `planes`.
 *
 * The polynomial's value at a locator is linear in the bits of the locator's powers. So one bit of the values for a
 * whole strip is a sum of planes. Each such bit rules out about half of the symbols, and the search leaves a strip as
 * soon as none remains. */
INLINE int add_roots(const Level *level, const Lanes *planes, unsigned powers, const uint32_t *recurrence,
                     unsigned degree, Repair *repair) {
    const Field field = level->field;
    const unsigned terms = (degree + 1) * field.width, erased = repair->count;
    uint32_t factor[(MAX_K / 2 + 1) * MAX_WIDTH];
    for (unsigned t = 0, i = 0; t <= degree; t++)
        for (uint32_t bit = 0, c = recurrence[degree - t]; bit < field.width; bit++, c = TIMES_X(field, c))
            factor[i++] = c;
    for (uint32_t first = 0; first < level->count; first += PLANE_BITS, planes += powers * field.width) {
        Lanes alive = ~(Lanes){0};
        uint32_t any = 1;
        for (unsigned bit = 0; any && bit < field.width; bit += 4) {
            Lanes sum[4] = {{0}};
            for (unsigned i = 0; i < terms; i++) {
                const Lanes bits = ((Lanes){0} + factor[i]) >> bit;
                UNROLL for (unsigned b = 0; b < 4; b++) sum[b] ^= planes[i] & -(bits >> b & 1);
            }
            alive &= ~(sum[0] | sum[1] | sum[2] | sum[3]);
            any = 0;
            for (unsigned lane = 0; lane < LANES; lane++) any |= alive[lane];
        }
        for (unsigned lane = 0; any && lane < LANES; lane++)
            for (uint32_t bits = alive[lane]; bits; bits &= bits - 1) {
                const uint32_t j = first + LANES * __builtin_ctz(bits) + lane;
                if (j >= level->count) break;
                for (unsigned e = 0; e < erased; e++)
                    if (repair->position[e] == j) return 0;
                repair->position[repair->count++] = j;
                if (repair->count == erased + degree) return 1;
            }
    }
    return 0;
}

/* Decodes errors and erasures on level v, given its k `syndromes`. On entry, `repair` lists the distinct erased
 * symbols, at most k. The function appends the symbols that are in error, and sets the changes that make all syndromes
 * zero. Returns 1, or 0 if there are too many errors. */
HOT int find_repair(const Ladder *ladder, const Planes *planes, unsigned v, const Row *syndromes, Repair *repair) {
    const Level *level = &ladder->level[v];
    const Field field = level->field;
    uint32_t rest[MAX_K + LANES] = {0}, recurrence[MAX_K / 2 + 1];
    unsigned length = ladder->k;
    memcpy(rest, syndromes->at, length * sizeof(uint32_t));
    /* Remove each erasure from the syndromes: S_(t+1) + X S_t does not depend on the symbol whose locator is X. */
    for (unsigned e = 0; e < repair->count; e++, length--)
        for (unsigned i = 0; i < length; i += LANES) {
            Lanes next = *(Lanes *)(rest + i + 1);
            add_scaled(field, 1, &next, (Lanes *)(rest + i), level->locators[repair->position[e]]);
            *(Lanes *)(rest + i) = next;
        }
    const int degree = recurrence_of(field, rest, length, recurrence);
    if (degree < 0) return 0;
    if (degree && !add_roots(level, planes->level[v], ladder->k / 2 + 1, recurrence, degree, repair)) return 0;
    if (!repair->count) return 1;
    if (level->logs) return errors_at(level->logs, repair->count, &repair->change, repair->position, syndromes), 1;
    Row locators = {0};
    Weights weights;
    for (unsigned e = 0; e < repair->count; e++) locators.at[e] = level->locators[repair->position[e]];
    make_weights(field, repair->count, blocks_for(repair->count), &weights, &locators);
    solve(field, repair->count, blocks_for(repair->count), &repair->change, &weights, syndromes);
    return 1;
}

/* Computes the k syndromes of level v from its symbols in `row`. This is syndromes_of as a function that is not
 * inlined. */
HOT void level_syndromes(const Ladder *ladder, unsigned v, const uint32_t *row, Row *syndromes) {
    syndromes_of(ladder, &ladder->level[v], syndromes, row);
}
