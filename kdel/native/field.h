/* Reed-Solomon erasure decoding over GF(2^w), on eight field elements at a time and without logarithm tables. The
 * Python references are `Field` and `ReedSolomon` in kdel/codes/algebra/field.py. narrow.h has a faster method for w up
 * to 16.
 *
 * Let a be the field element x. Symbol j of a word has the locator X_j = a^j, and the word's k syndromes are S_t =
 * sum_j s_j X_j^t for t = 0 to k - 1. They are all zero for a codeword. Throughout, `blocks` is the number of vectors
 * of LANES elements that an operation covers. */
#pragma once

#include "bits.h"

#define MAX_K 64 /* the most parity symbols in a codeword */
#define MAX_WIDTH 24 /* the most bits in a symbol */
#define MAX_BUCKETS (3 << 8) /* the most buckets that sum_by_digits needs: three digits of eight bits */

/* GF(2^width), defined by `polynomial`, which includes its leading term x^width. */
typedef struct {
    unsigned width;
    uint32_t polynomial;
} Field;

/* One field element for each syndrome or for each erasure, accessible as vectors or singly. Only the first `blocks`
 * vectors are used. */
typedef union {
    Lanes block[MAX_K / LANES];
    uint32_t at[MAX_K];
} Row;

/* Gives v * x, for a single element or a vector. */
#define TIMES_X(field, v) ((v) << 1 ^ (-((v) >> ((field).width - 1)) & (field).polynomial))

/* Sets out = a * b, element by element. `out` may be the same as `a` or `b`. */
INLINE void multiply(Field field, unsigned blocks, Lanes *out, const Lanes *a, const Lanes *b) {
    for (unsigned i = 0; i < blocks; i++) {
        Lanes product = {0}, shifted = a[i], factor = b[i];
        for (unsigned bit = 0; bit < field.width; bit++, factor >>= 1) {
            product ^= shifted & -(factor & 1);
            shifted = TIMES_X(field, shifted);
        }
        out[i] = product;
    }
}

/* Adds scalar * a to `out`, element by element. */
INLINE void add_scaled(Field field, unsigned blocks, Lanes *out, const Lanes *a, uint32_t scalar) {
    for (unsigned i = 0; i < blocks; i++) {
        Lanes shifted = a[i];
        for (unsigned bit = 0; bit < field.width; bit++) {
            out[i] ^= shifted & -(scalar >> bit & 1);
            shifted = TIMES_X(field, shifted);
        }
    }
}

/* Replaces each element of the row by its inverse, computed as its power 2^w - 2. A zero stays zero. */
INLINE void invert(Field field, unsigned blocks, Row *a) {
    Row square;
    multiply(field, blocks, square.block, a->block, a->block);
    memcpy(a->block, square.block, blocks * sizeof(Lanes));
    for (unsigned bit = 2; bit < field.width; bit++) {
        multiply(field, blocks, square.block, square.block, square.block);
        multiply(field, blocks, a->block, a->block, square.block);
    }
}

/* Builds the tables of a code of `count` symbols. Sets locators[j] = a^j, and sets row j of the parity-check matrix
 * `checks` to a^(j t) for t = 0, 1, and so on. Each row has `blocks` vectors. */
HOT void make_checks(Field field, unsigned blocks, uint32_t count, Lanes *checks, uint32_t *locators) {
    Row step;
    uint32_t power = 1;
    for (unsigned t = 0; t < blocks * LANES; t++, power = TIMES_X(field, power)) step.at[t] = power;
    for (unsigned i = 0; i < blocks; i++) checks[i] = (Lanes){0} + 1;
    locators[0] = 1;
    for (size_t j = 1; j < count; j++) {
        multiply(field, blocks, checks + j * blocks, checks + (j - 1) * blocks, step.block);
        locators[j] = TIMES_X(field, locators[j - 1]);
    }
}

/* Computes one vector of syndromes, *out = sum_j symbols[j] * checks[j * stride]. Each symbol is split into `digits`
 * digits of `bits` bits, which together must cover the field's width.
 *
 * There is a bucket for each value of each digit, and every row of `checks` is added to the buckets of its symbol's
 * digits. Combining the buckets then takes one multiplication by x per bit, however many symbols there are. */
INLINE void sum_by_digits(Field field, unsigned digits, unsigned bits, Lanes *out, const uint32_t *symbols,
                          uint32_t count, const Lanes *checks, unsigned stride) {
    Lanes buckets[MAX_BUCKETS] __attribute__((aligned(64))), sum = {0};
    memset(buckets, 0, sizeof(Lanes) * digits << bits);
    for (size_t j = 0; j < count; j++) {
        Lanes row = checks[j * stride];
        uint32_t symbol = symbols[j];
        for (unsigned d = 0; d < digits; d++) buckets[(d << bits) + (symbol >> bits * d & ((1 << bits) - 1))] ^= row;
    }
    for (unsigned d = digits; d-- > 0;)
        for (unsigned half = 1 << (bits - 1); half; half /= 2) {
            Lanes *bucket = buckets + (d << bits);
            sum = TIMES_X(field, sum);
            for (unsigned low = 0; low < half; low++) {
                sum ^= bucket[half + low];
                bucket[low] ^= bucket[half + low];
            }
        }
    *out = sum;
}

/* Writes the syndromes of `count` symbols to `out`, using the matrix `checks` from make_checks.
 *
 * It chooses the size of the digits for sum_by_digits: wider digits mean fewer additions per symbol, but more buckets
 * to combine afterwards. */
INLINE void compute_syndromes(Field field, unsigned blocks, Row *out, const uint32_t *symbols, uint32_t count,
                              const Lanes *checks) {
    for (unsigned i = 0; i < blocks; i++) {
        Lanes *sum = out->block + i;
        if (field.width <= 12) sum_by_digits(field, 3, 4, sum, symbols, count, checks + i, blocks);
        else if (field.width <= 15 && count < 512) sum_by_digits(field, 3, 5, sum, symbols, count, checks + i, blocks);
        else if (field.width <= 16) sum_by_digits(field, 2, 8, sum, symbols, count, checks + i, blocks);
        else sum_by_digits(field, 3, 8, sum, symbols, count, checks + i, blocks);
    }
}

/* The Lagrange weights that turn syndromes into the error values at k erasures with the locators X_e. The error at
 * erasure e is scale[e] * sum_t S_t terms[t][e]. Here terms[t][e] is the coefficient of z^t in q_e(z), the product of z
 * + X_i over all i other than e, and scale[e] is 1 / q_e(X_e). */
typedef struct {
    Row terms[MAX_K], scale;
} Weights;

/* Computes `weights` for k erasures with the given locators, which must all differ. k must be at least 1. */
INLINE void make_weights(Field field, unsigned k, unsigned blocks, Weights *weights, const Row *locators) {
    /* `product` becomes the product of all z + X_i, highest power first and without its leading 1. */
    Row product = {0}, shifted;
    for (unsigned e = 0; e < k; e++) {
        shifted.at[0] = 1;
        memcpy(shifted.at + 1, product.at, blocks * sizeof(Lanes) - sizeof(uint32_t));
        add_scaled(field, blocks, product.block, shifted.block, locators->at[e]);
    }
    Row *scale = &weights->scale;
    for (unsigned i = 0; i < blocks; i++) weights->terms[k - 1].block[i] = scale->block[i] = (Lanes){0} + 1;
    for (unsigned t = k - 1; t-- > 0;) {
        Row *term = &weights->terms[t];
        multiply(field, blocks, term->block, weights->terms[t + 1].block, locators->block);
        multiply(field, blocks, scale->block, scale->block, locators->block);
        for (unsigned i = 0; i < blocks; i++) {
            term->block[i] ^= product.at[k - 2 - t];
            scale->block[i] ^= term->block[i];
        }
    }
    invert(field, blocks, scale);
}

/* Writes to `out` the error value at each of the k erasures for which `weights` was made. Adding these values to the
 * erased symbols makes the first k of the given syndromes zero. */
INLINE void solve(Field field, unsigned k, unsigned blocks, Row *out, const Weights *weights, const Row *syndromes) {
    memset(out->block, 0, blocks * sizeof(Lanes));
    for (unsigned t = 0; t < k; t++) add_scaled(field, blocks, out->block, weights->terms[t].block, syndromes->at[t]);
    multiply(field, blocks, out->block, out->block, weights->scale.block);
}
