/* Reed-Solomon erasure decoding over GF(2^w), eight field elements at a time and without log tables.
 *
 * A level's symbols s_j satisfy sum_j s_j a^(j t) = 0 for t = 0 .. k-1, where a is the element x.
 * A Row holds one element for each t, or for each erasure; only its first `blocks` vectors are used. */
#pragma once

#include "bits.h"

#define MAX_K 64
#define MAX_WIDTH 24
#define MAX_BUCKETS (3 << 8)

typedef struct {
    unsigned width;
    uint32_t polynomial;
} Field;

typedef union {
    Lanes block[MAX_K / LANES];
    uint32_t at[MAX_K];
} Row;

#define TIMES_X(field, v) ((v) << 1 ^ (-((v) >> ((field).width - 1)) & (field).polynomial))

/* out = a * b, element by element. `out` may be `a` or `b`. */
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

/* out += scalar * a */
INLINE void add_scaled(Field field, unsigned blocks, Lanes *out, const Lanes *a, uint32_t scalar) {
    for (unsigned i = 0; i < blocks; i++) {
        Lanes shifted = a[i];
        for (unsigned bit = 0; bit < field.width; bit++) {
            out[i] ^= shifted & -(scalar >> bit & 1);
            shifted = TIMES_X(field, shifted);
        }
    }
}

/* a^(2^w - 2), which is 1 / a. */
INLINE void invert(Field field, unsigned blocks, Row *a) {
    Row square;
    multiply(field, blocks, square.block, a->block, a->block);
    memcpy(a->block, square.block, blocks * sizeof(Lanes));
    for (unsigned bit = 2; bit < field.width; bit++) {
        multiply(field, blocks, square.block, square.block, square.block);
        multiply(field, blocks, a->block, a->block, square.block);
    }
}

/* Row j of `checks` is a^(j t) over t, and locators[j] is a^j. */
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

/* One block of `syndromes`, with the symbols cut into `digits` digits of `bits` bits. */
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

/* out = sum_j symbols[j] * checks[j]. Rows whose symbols share a digit are summed first, so that the
 * field is multiplied in once for each bit of the width, not once for each symbol. Wider digits mean fewer
 * additions for each symbol, and more buckets to add up afterwards. */
INLINE void syndromes(Field field, unsigned blocks, Row *out, const uint32_t *symbols, uint32_t count,
                      const Lanes *checks) {
    for (unsigned i = 0; i < blocks; i++) {
        Lanes *sum = out->block + i;
        if (field.width <= 12) sum_by_digits(field, 3, 4, sum, symbols, count, checks + i, blocks);
        else if (field.width <= 15 && count < 512) sum_by_digits(field, 3, 5, sum, symbols, count, checks + i, blocks);
        else if (field.width <= 16) sum_by_digits(field, 2, 8, sum, symbols, count, checks + i, blocks);
        else sum_by_digits(field, 3, 8, sum, symbols, count, checks + i, blocks);
    }
}

/* Lagrange weights for k erasures with locators X: erasure e is (sum_t S_t terms[t][e]) * scale[e].
 * terms[t][e] is the coefficient of z^t in q_e(z), the product of z + X_i over all i but e. */
typedef struct {
    Row terms[MAX_K], scale;
} Weights;

INLINE void make_weights(Field field, unsigned k, unsigned blocks, Weights *weights, const Row *locators) {
    Row product = {0}, shifted;  /* of all z + X_i, highest power first, without its leading 1 */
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

INLINE void solve(Field field, unsigned k, unsigned blocks, Row *out, const Weights *weights, const Row *sums) {
    memset(out->block, 0, blocks * sizeof(Lanes));
    for (unsigned t = 0; t < k; t++) add_scaled(field, blocks, out->block, weights->terms[t].block, sums->at[t]);
    multiply(field, blocks, out->block, out->block, weights->scale.block);
}
