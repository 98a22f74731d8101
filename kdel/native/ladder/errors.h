/* Reed-Solomon decoding of errors beside erasures. See codes/algebra/field.py. */
#pragma once

#include "layout.h"

#define PLANE_BITS (32 * LANES) /* symbols that one vector of bits stands for */

/* For each coded level, the powers X^0 to X^(k / 2) of its locators, cut into single bits: for each strip of symbols
 * and each power, one vector for each bit of the width. Read-only once built. */
typedef struct {
    Lanes *level[MAX_LEVELS];
} Planes;

/* Symbol place[e] changes by change.at[e]. */
typedef struct {
    unsigned count;
    uint32_t place[MAX_K];
    Row change;
} Repair;

INLINE unsigned blocks_for(unsigned count) { return (count + LANES - 1) / LANES; }

/* a * x^times */
INLINE uint32_t shift_up(Field field, uint32_t a, unsigned times) {
    while (times--) a = TIMES_X(field, a);
    return a;
}

/* A vector holds symbol j of its strip in lane j % LANES, at bit j / LANES. */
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

/* Builds the planes that are not there yet. 0 if memory ran out. */
static int make_planes(const Ladder *ladder, Planes *planes) {
    const unsigned powers = ladder->k / 2 + 1;
    for (unsigned v = 0; v < ladder->coded; v++) {
        const Level *level = &ladder->level[v];
        if (planes->level[v]) continue;
        planes->level[v] = calloc((level->count / PLANE_BITS + 1) * powers * level->field.width, sizeof(Lanes));
        if (!planes->level[v]) return 0;
        fill_planes(level->field, level->count, powers, planes->level[v]);
    }
    return 1;
}

static void free_planes(Planes *planes) {
    for (unsigned v = 0; v < MAX_LEVELS; v++) free(planes->level[v]);
}

/* Berlekamp and Massey without division. Gives the degree of the shortest recurrence of `length` terms, or -1 if that
 * is over half of them, and a multiple of the recurrence.
 *
 * `current` is the recurrence so far times (sequence + z^(length + half)), moved down one place at each step. So its
 * first element is always the next miss, and the recurrence itself ends up at `half`. */
INLINE int recurrence_of(Field field, const uint32_t *sequence, unsigned length, uint32_t *recurrence) {
    const unsigned half = length / 2, blocks = blocks_for(length + half + 1);
    uint32_t current[3 * MAX_K / 2 + 2 * LANES], previous[3 * MAX_K / 2 + 2 * LANES], scale = 1;
    memset(current, 0, (blocks + 1) * sizeof(Lanes));
    memcpy(current, sequence, length * sizeof(uint32_t));
    current[length + half] = 1;
    memcpy(previous, current, blocks * sizeof(Lanes));
    unsigned degree = 0;
    for (unsigned t = 0; t < length; t++) {
        const uint32_t miss = current[0];
        const int grows = miss && 2 * degree <= t;
        for (unsigned i = 0; i < blocks * LANES; i += LANES) {
            Lanes moved = *(Lanes *)(current + i + 1), next = miss ? (Lanes){0} : moved;
            if (miss) {
                add_scaled(field, 1, &next, &moved, scale);
                add_scaled(field, 1, &next, (Lanes *)(previous + i), miss);
            }
            if (grows) *(Lanes *)(previous + i) = moved;
            *(Lanes *)(current + i) = next;
        }
        if (grows) degree = t + 1 - degree, scale = miss;
        if (degree > half) return -1;
    }
    memcpy(recurrence, current + half, (degree + 1) * sizeof(uint32_t));
    return degree;
}

/* Adds the symbols whose locators are roots of the reversed recurrence to the repair. 0 unless there are `degree` new
 * ones.
 *
 * The value at a locator is linear in the bits of its powers, so one bit of the values of a whole strip is a sum of
 * planes. Each further bit halves the symbols that may be roots, and a strip is left once it has none. */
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
                    if (repair->place[e] == j) return 0;
                repair->place[repair->count++] = j;
                if (repair->count == erased + degree) return 1;
            }
    }
    return 0;
}

/* `repair` comes with the erased symbols of level v. Adds the wrong ones, and finds the changes that make all k of the
 * syndromes vanish. 0 if there are too many. */
HOT int find_repair(const Ladder *ladder, const Planes *planes, unsigned v, const Row *sums, Repair *repair) {
    const Level *level = &ladder->level[v];
    const Field field = level->field;
    uint32_t rest[MAX_K + LANES] = {0}, recurrence[MAX_K / 2 + 1];
    unsigned length = ladder->k;
    memcpy(rest, sums->at, length * sizeof(uint32_t));
    /* S_(t+1) + X S_t is blind to the symbol with locator X. */
    for (unsigned e = 0; e < repair->count; e++, length--)
        for (unsigned i = 0; i < length; i += LANES) {
            Lanes next = *(Lanes *)(rest + i + 1);
            add_scaled(field, 1, &next, (Lanes *)(rest + i), level->locators[repair->place[e]]);
            *(Lanes *)(rest + i) = next;
        }
    const int degree = recurrence_of(field, rest, length, recurrence);
    if (degree < 0) return 0;
    if (degree && !add_roots(level, planes->level[v], ladder->k / 2 + 1, recurrence, degree, repair)) return 0;
    if (!repair->count) return 1;
    if (level->logs) return errors_at(level->logs, repair->count, &repair->change, repair->place, sums), 1;
    Row locators = {0};
    Weights weights;
    for (unsigned e = 0; e < repair->count; e++) locators.at[e] = level->locators[repair->place[e]];
    make_weights(field, repair->count, blocks_for(repair->count), &weights, &locators);
    solve(field, repair->count, blocks_for(repair->count), &repair->change, &weights, sums);
    return 1;
}

HOT void level_syndromes(const Ladder *ladder, unsigned v, const uint32_t *row, Row *sums) {
    syndromes_of(ladder, &ladder->level[v], sums, row);
}
