/* Reed-Solomon encoding and erasure decoding for fields of up to 16 bits, which gives the same results as field.h but
 * faster. The Python reference is `ReedSolomon` in kdel/codes/algebra/field.py.
 *
 * Elements of such a field fit 16-bit vector lanes, and its logarithm tables fit the cache. As in field.h, a is the
 * field element x, and symbol j of a codeword has the locator a^j. */
#pragma once

#include "field.h"

#define NARROW_WIDTH 16 /* the widest field that this file handles, in bits */

/* The logarithm tables of one field. */
typedef struct {
    uint32_t polynomial, order; /* `order` is 2^width - 1, so a^order = 1 */
    uint16_t *log, *power; /* power[e] = a^e for e below `order`, and log[a^e] = e; log[0] is 0 */
} Logs;

/* Returns the tables of `field`, which are built on first use and then shared and never freed.
 *
 * Returns NULL, so that the caller uses field.h instead, if the field is wider than NARROW_WIDTH, if its polynomial is
 * not primitive, if tables of that width already exist for another polynomial, or if memory runs out. */
static const Logs *logs_of(Field field) {
    static Logs *by_width[NARROW_WIDTH + 1];
    if (field.width > NARROW_WIDTH) return NULL;
    Logs *known = __atomic_load_n(&by_width[field.width], __ATOMIC_ACQUIRE);
    if (known) return known->polynomial == field.polynomial ? known : NULL;
    const uint32_t order = (1u << field.width) - 1;
    Logs *logs = calloc(1, sizeof(Logs) + (2 * order + 1) * sizeof(uint16_t));
    if (!logs) return NULL;
    uint16_t *log = (uint16_t *)(logs + 1), *power = log + order + 1;
    uint32_t exponent = 0, value = 1;
    do {
        log[value] = exponent;
        power[exponent++] = value;
        value = TIMES_X(field, value);
    } while (exponent < order && value != 1);
    if (exponent < order || value != 1) {
        free(logs);
        return NULL;
    }
    *logs = (Logs){field.polynomial, order, log, power};
    if (__atomic_compare_exchange_n(&by_width[field.width], &known, logs, 0, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE))
        return logs;
    /* On free-threaded Python another thread has published its tables meanwhile. */
    free(logs);
    return known->polynomial == field.polynomial ? known : NULL;
}

/* Returns `exponent` modulo the order. `exponent` must be below twice the order. */
INLINE uint32_t wrapped(const Logs *logs, uint32_t exponent) {
    const uint32_t less = exponent - logs->order;
    return less < exponent ? less : exponent;
}

/* Returns value * a^exponent. `exponent` must be at most the order. */
INLINE uint32_t times_power(const Logs *logs, uint32_t value, uint32_t exponent) {
    return logs->power[wrapped(logs, logs->log[value] + exponent)] & -(value != 0);
}

/* Returns the logarithm of the product of a^j + a^p, over all p other than j among the k `positions`. */
INLINE uint32_t log_distances(const Logs *logs, unsigned k, const uint32_t *positions, uint32_t j) {
    uint32_t sum = 0;
    /* The term for p = j adds nothing, because log[0] is 0. */
    for (unsigned e = 0; e < k; e++) sum += logs->log[logs->power[j] ^ logs->power[positions[e]]];
    return sum % logs->order;
}

/* A matrix here has `count` rows of k elements. It is stored as vertical slabs of 16 columns each, or as a single slab
 * of 8 columns if k is at most 8. A `Slab` or a `HalfSlab` is one row of a slab. */
typedef uint16_t Slab __attribute__((vector_size(32), aligned(2), may_alias));
typedef uint16_t HalfSlab __attribute__((vector_size(16), aligned(2), may_alias));

INLINE unsigned slab_columns(unsigned k) { return k <= 8 ? 8 : 16; }

/* Returns the index at which an element is stored in a matrix of `count` rows and k columns. */
INLINE size_t cell(unsigned k, uint32_t count, uint32_t row, unsigned column) {
    return ((size_t)(column / 16) * count + row) * slab_columns(k) + column % 16;
}

/* Returns a zeroed matrix of `count` rows and k columns, or NULL if memory runs out. The caller must free it. */
static uint16_t *blank_matrix(unsigned k, uint32_t count) {
    const size_t size = ((size_t)(k + 15) / 16 * count * slab_columns(k) * sizeof(uint16_t) + 63) / 64 * 64;
    uint16_t *matrix = aligned_alloc(64, size);
    return matrix ? memset(matrix, 0, size) : NULL;
}

/* Returns the parity-check matrix for `count` symbols, or NULL if memory runs out. Its element (j, t) is a^(j t), so
 * the symbols times this matrix are their k syndromes. */
static uint16_t *check_matrix(const Logs *logs, unsigned k, uint32_t count) {
    uint16_t *matrix = blank_matrix(k, count);
    for (uint32_t j = 0; matrix && j < count; j++)
        for (uint32_t t = 0, exponent = 0; t < k; t++, exponent = wrapped(logs, exponent + j))
            matrix[cell(k, count, j, t)] = logs->power[exponent];
    return matrix;
}

/* Returns the matrix by which the first `data` symbols of a codeword are multiplied to give its k parity symbols, or
 * NULL if memory runs out. Element (j, e) is L_e(a^j), where L_e is the Lagrange polynomial that is 1 at the locator of
 * parity symbol e and 0 at the locators of the other parity symbols. */
static uint16_t *parity_matrix(const Logs *logs, unsigned k, uint32_t data) {
    uint16_t *matrix = blank_matrix(k, data);
    uint32_t positions[MAX_K], scale[MAX_K];
    for (unsigned e = 0; e < k; e++) positions[e] = data + e;
    for (unsigned e = 0; e < k; e++) scale[e] = logs->order - log_distances(logs, k, positions, positions[e]);
    for (uint32_t j = 0; matrix && j < data; j++) {
        const uint32_t all = log_distances(logs, k, positions, j);
        for (unsigned e = 0; e < k; e++) {
            const uint32_t others =
                wrapped(logs, all + logs->order - logs->log[logs->power[j] ^ logs->power[data + e]]);
            matrix[cell(k, data, j, e)] = logs->power[wrapped(logs, others + scale[e])];
        }
    }
    return matrix;
}

/* Defines a function `name` that multiplies `count` symbols by one slab, whose rows have the type `Vector`, and writes
 * one result per column to `out`. It uses the method of sum_by_digits in field.h, with the same `digits` and `bits`. */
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

/* Sets out = symbols * matrix, slab by slab, splitting each symbol into `digits` digits of `bits` bits. */
INLINE void matrix_by_digits(Field field, unsigned k, unsigned digits, unsigned bits, Row *out, const uint32_t *symbols,
                             uint32_t count, const uint16_t *matrix) {
    if (slab_columns(k) == 8) half_slab_by_digits(field, digits, bits, out->at, symbols, count, (HalfSlab *)matrix);
    else
        for (unsigned t = 0; t < k; t += 16)
            slab_by_digits(field, digits, bits, out->at + t, symbols, count, (Slab *)(matrix + cell(k, count, 0, t)));
}

/* Sets out = symbols * matrix, for a matrix of `count` rows and k columns. It chooses the size of digit that needs the
 * fewest additions. */
HOT void times_matrix(Field field, unsigned k, Row *out, const uint32_t *symbols, uint32_t count,
                      const uint16_t *matrix) {
    if (field.width <= 12 && count < 256) matrix_by_digits(field, k, 3, 4, out, symbols, count, matrix);
    else if (field.width <= 12) matrix_by_digits(field, k, 2, 6, out, symbols, count, matrix);
    else if (field.width <= 15 && count < 768) matrix_by_digits(field, k, 3, 5, out, symbols, count, matrix);
    else if (count < 384) matrix_by_digits(field, k, 4, 4, out, symbols, count, matrix);
    else matrix_by_digits(field, k, 2, 8, out, symbols, count, matrix);
}

/* Writes to `errors` the error values at k distinct `positions` that explain the first k syndromes, by Forney's
 * formula.
 *
 * Let X_e be a^positions[e]. Let W be the product of S_0 + S_1 z + ... and of all 1 + X_e z, modulo z^k. Then error e
 * is sum_t W_t X_e^(k-1-t), divided by the product of X_e + X_i over all i other than e. */
HOT void errors_at(const Logs *shared, unsigned k, Row *errors, const uint32_t *positions, const Row *syndromes) {
    const Logs copy = *shared, *logs = &copy; /* a local copy, which the compiler can keep in registers */
    uint32_t w[MAX_K], exponent[MAX_K], sum[MAX_K];
    memcpy(w, syndromes->at, k * sizeof(uint32_t));
    for (unsigned e = 0; e < k; e++) {
        for (unsigned t = k - 1; t > 0; t--) w[t] ^= times_power(logs, w[t - 1], positions[e]);
        exponent[e] = wrapped(logs, logs->order - log_distances(logs, k, positions, positions[e]));
        sum[e] = 0;
    }
    for (unsigned t = k; t-- > 0;) {
        const uint32_t log = logs->log[w[t]];
        if (w[t])
            for (unsigned e = 0; e < k; e++) sum[e] ^= logs->power[wrapped(logs, log + exponent[e])];
        for (unsigned e = 0; e < k; e++) exponent[e] = wrapped(logs, exponent[e] + positions[e]);
    }
    memcpy(errors->at, sum, k * sizeof(uint32_t));
}
