/* A faster way to the results of field.h, for fields of up to 16 bits: their elements fit lanes of half the size,
 * and their logarithms fit the cache. */
#pragma once

#include "field.h"

#define NARROW_WIDTH 16

typedef struct {
    uint32_t polynomial, order; /* a^order = 1 */
    uint16_t *log, *power;
} Logs;

/* The tables of a field, which are made on first use, under the GIL, and then shared for good. NULL if there are
 * none: the field is wide, its polynomial is not primitive or not the first of its width, or memory ran out. */
static const Logs *logs_of(Field field) {
    static Logs by_width[NARROW_WIDTH + 1];
    if (field.width > NARROW_WIDTH) return NULL;
    Logs *logs = &by_width[field.width];
    if (logs->polynomial) return logs->polynomial == field.polynomial ? logs : NULL;
    const uint32_t order = (1u << field.width) - 1;
    uint16_t *log = calloc(2 * order + 1, sizeof(uint16_t));
    if (!log) return NULL;
    uint16_t *power = log + order + 1;
    uint32_t exponent = 0, value = 1;
    do {
        log[value] = exponent;
        power[exponent++] = value;
        value = TIMES_X(field, value);
    } while (exponent < order && value != 1);
    if (exponent < order || value != 1) {
        free(log);
        return NULL;
    }
    *logs = (Logs){field.polynomial, order, log, power};
    return logs;
}

/* An exponent below twice the order, brought below the order. */
INLINE uint32_t wrapped(const Logs *logs, uint32_t exponent) {
    const uint32_t less = exponent - logs->order;
    return less < exponent ? less : exponent;
}

/* value * a^exponent, for an exponent of at most the order. */
INLINE uint32_t times_power(const Logs *logs, uint32_t value, uint32_t exponent) {
    return logs->power[wrapped(logs, logs->log[value] + exponent)] & -(value != 0);
}

/* The logarithm of the product of a^j + a^place over all the places other than j. */
INLINE uint32_t log_distances(const Logs *logs, unsigned k, const uint32_t *places, uint32_t j) {
    uint32_t sum = 0;
    for (unsigned e = 0; e < k; e++) sum += logs->log[logs->power[j] ^ logs->power[places[e]]]; /* log[0] is 0 */
    return sum % logs->order;
}

/* A matrix has `count` rows of k elements. It is stored as slabs of 16 columns, or as one of 8 if k is that small. */
typedef uint16_t Slab __attribute__((vector_size(32), aligned(2), may_alias));
typedef uint16_t HalfSlab __attribute__((vector_size(16), aligned(2), may_alias));

INLINE unsigned slab_columns(unsigned k) { return k <= 8 ? 8 : 16; }

INLINE size_t cell(unsigned k, uint32_t count, uint32_t row, unsigned column) {
    return ((size_t)(column / 16) * count + row) * slab_columns(k) + column % 16;
}

static uint16_t *blank_matrix(unsigned k, uint32_t count) {
    const size_t size = ((size_t)(k + 15) / 16 * count * slab_columns(k) * sizeof(uint16_t) + 63) / 64 * 64;
    uint16_t *matrix = aligned_alloc(64, size);
    return matrix ? memset(matrix, 0, size) : NULL;
}

/* Row j is a^(j t) over t, so a level's symbols times this matrix are its syndromes. */
static uint16_t *check_matrix(const Logs *logs, unsigned k, uint32_t count) {
    uint16_t *matrix = blank_matrix(k, count);
    for (uint32_t j = 0; matrix && j < count; j++)
        for (uint32_t t = 0, exponent = 0; t < k; t++, exponent = wrapped(logs, exponent + j))
            matrix[cell(k, count, j, t)] = logs->power[exponent];
    return matrix;
}

/* A level's `data` first symbols times this matrix are its k last. Column e is the Lagrange polynomial that is 1 at
 * the locator of parity symbol e and 0 at those of the others, and row j takes it at a^j. */
static uint16_t *parity_matrix(const Logs *logs, unsigned k, uint32_t data) {
    uint16_t *matrix = blank_matrix(k, data);
    uint32_t places[MAX_K], scale[MAX_K];
    for (unsigned e = 0; e < k; e++) places[e] = data + e;
    for (unsigned e = 0; e < k; e++) scale[e] = logs->order - log_distances(logs, k, places, places[e]);
    for (uint32_t j = 0; matrix && j < data; j++) {
        const uint32_t all = log_distances(logs, k, places, j);
        for (unsigned e = 0; e < k; e++) {
            const uint32_t others =
                wrapped(logs, all + logs->order - logs->log[logs->power[j] ^ logs->power[data + e]]);
            matrix[cell(k, data, j, e)] = logs->power[wrapped(logs, others + scale[e])];
        }
    }
    return matrix;
}

/* `sum_by_digits` of field.h for one slab, as a function for each of the two sizes. */
#define SLAB_BY_DIGITS(name, Vector) \
    INLINE void name(Field field, unsigned digits, unsigned bits, uint32_t *out, const uint32_t *symbols, \
                     uint32_t count, const Vector *rows) { \
        Vector buckets[2 << 8] __attribute__((aligned(64))), sum = {0}; \
        memset(buckets, 0, sizeof(Vector) * digits << bits); \
        _Pragma("GCC unroll 4") for (size_t j = 0; j < count; j++) { \
            const Vector row = rows[j]; \
            const size_t symbol = symbols[j]; \
            for (unsigned d = 0; d < digits; d++) \
                (buckets + (d << bits))[symbol >> bits * d & ((1 << bits) - 1)] ^= row; \
        } \
        for (unsigned d = digits; d-- > 0;) \
            for (size_t half = 1 << (bits - 1); half; half /= 2) { \
                Vector *bucket = buckets + (d << bits); \
                sum = sum << 1 ^ (-(sum >> (field.width - 1)) & (uint16_t)field.polynomial); \
                for (size_t low = 0; low < half; low++) { \
                    sum ^= bucket[half + low]; \
                    bucket[low] ^= bucket[half + low]; \
                } \
            } \
        for (unsigned column = 0; column < sizeof(Vector) / 2; column++) out[column] = sum[column]; \
    }

SLAB_BY_DIGITS(slab_by_digits, Slab)
SLAB_BY_DIGITS(half_slab_by_digits, HalfSlab)

INLINE void matrix_by_digits(Field field, unsigned k, unsigned digits, unsigned bits, Row *out, const uint32_t *symbols,
                             uint32_t count, const uint16_t *matrix) {
    if (slab_columns(k) == 8) half_slab_by_digits(field, digits, bits, out->at, symbols, count, (HalfSlab *)matrix);
    else
        for (unsigned t = 0; t < k; t += 16)
            slab_by_digits(field, digits, bits, out->at + t, symbols, count, (Slab *)(matrix + cell(k, count, 0, t)));
}

/* out = symbols * matrix, with the digits that make the fewest additions. */
HOT void times_matrix(Field field, unsigned k, Row *out, const uint32_t *symbols, uint32_t count,
                      const uint16_t *matrix) {
    if (field.width <= 12 && count < 256) matrix_by_digits(field, k, 3, 4, out, symbols, count, matrix);
    else if (field.width <= 12) matrix_by_digits(field, k, 2, 6, out, symbols, count, matrix);
    else if (field.width <= 15 && count < 768) matrix_by_digits(field, k, 3, 5, out, symbols, count, matrix);
    else if (count < 384) matrix_by_digits(field, k, 4, 4, out, symbols, count, matrix);
    else matrix_by_digits(field, k, 2, 8, out, symbols, count, matrix);
}

/* The errors at k different places that give these syndromes, by Forney's formula.
 *
 * Let X_e be a^places[e], and let W be the product of S_0 + S_1 z + ... and of all 1 + X_e z, below z^k. Error e
 * is sum_t W_t X_e^(k-1-t), divided by the product of X_e + X_i over the other places. */
HOT void errors_at(const Logs *shared, unsigned k, Row *errors, const uint32_t *places, const Row *syndromes) {
    const Logs copy = *shared, *logs = &copy; /* which the compiler can keep in registers */
    uint32_t w[MAX_K], exponent[MAX_K], sum[MAX_K];
    memcpy(w, syndromes->at, k * sizeof(uint32_t));
    for (unsigned e = 0; e < k; e++) {
        for (unsigned t = k - 1; t > 0; t--) w[t] ^= times_power(logs, w[t - 1], places[e]);
        exponent[e] = wrapped(logs, logs->order - log_distances(logs, k, places, places[e]));
        sum[e] = 0;
    }
    for (unsigned t = k; t-- > 0;) {
        const uint32_t log = logs->log[w[t]];
        if (w[t])
            for (unsigned e = 0; e < k; e++) sum[e] ^= logs->power[wrapped(logs, log + exponent[e])];
        for (unsigned e = 0; e < k; e++) exponent[e] = wrapped(logs, exponent[e] + places[e]);
    }
    memcpy(errors->at, sum, k * sizeof(uint32_t));
}
