/* Arithmetic in GF(2^64) for sidecars: fingerprints, a rolling search for them, and Reed-Solomon syndromes.
 * kdel/codes/algebra/wide_field.py has the Python references of these functions.
 *
 * The modulus is x^64 + low, where the caller chooses `low`. Bit i of an element is the coefficient of x^i, and in a
 * byte buffer an element takes eight bytes, the most significant first. The fingerprint of a string of bits is the
 * polynomial with those coefficients, reduced by the modulus.
 *
 * A row is a vector of `width` elements, and its locator is a nonzero element that identifies it. An interleave is a
 * set of rows that share syndromes. Its syndrome t is the sum over its rows of locator^t times the row. */
#pragma once

#include "../bits.h"

/* A polynomial of up to 128 bits, such as an unreduced product. Index 0 is the low half and index 1 the high half. */
typedef uint64_t Wide __attribute__((vector_size(16)));

/* The modulus x^64 + low, with what is needed to multiply under it. The quotient of x^128 by the modulus is
 * x^64 + quotient, which Barrett reduction uses. */
typedef struct {
    uint64_t low, quotient;
    int has_clmul;        /* whether the processor has carry-less multiplication (PCLMULQDQ) */
    int has_double_clmul; /* whether it can do two such multiplications in one instruction (VPCLMULQDQ and AVX2) */
} Modulus;

/* Returns the Modulus for x^64 + low: finds the quotient by long division, and detects the processor's features. */
static Modulus modulus_of(uint64_t low) {
    Modulus modulus = {low, 0, 0, 0};
    for (uint64_t rest = low, bit = 64; bit--; rest = rest << 1 ^ (-(rest >> 63) & low))
        modulus.quotient |= rest >> 63 << bit;
#if defined(__x86_64__) && !defined(KDEL_NO_CLONES)
    modulus.has_clmul = __builtin_cpu_supports("pclmul");
    modulus.has_double_clmul = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("vpclmulqdq");
#endif
    return modulus;
}

/* Returns the carry-less product of a and b in portable code, which takes four bits of b at a time. */
static Wide product_by_nibbles(uint64_t a, uint64_t b) {
    Wide multiples[16] = {{0, 0}, {a, 0}}, sum = {0, 0};
    for (int i = 2; i < 16; i++) {
        const Wide half = multiples[i / 2];
        multiples[i] = (Wide){half[0] << 1 ^ (i % 2 ? a : 0), half[1] << 1 | half[0] >> 63};
    }
    for (int shift = 60; shift >= 0; shift -= 4)
        sum = (Wide){sum[0] << 4, sum[1] << 4 | sum[0] >> 60} ^ multiples[b >> shift & 15];
    return sum;
}

/* Returns the carry-less product of the polynomials a and b, without reducing it by the modulus. */
INLINE Wide product(const Modulus modulus, uint64_t a, uint64_t b) {
#ifdef __x86_64__
    if (__builtin_expect(modulus.has_clmul, 1)) {
        Wide result = {a, 0};
        __asm__("pclmulqdq $0, %1, %0" : "+x"(result) : "x"((Wide){b, 0}));
        return result;
    }
#endif
    return product_by_nibbles(a, b);
}

/* Returns the remainder of a 128-bit polynomial by the modulus, computed by Barrett reduction. */
INLINE uint64_t gf64_reduce(const Modulus modulus, Wide wide) {
    return wide[0] ^ product(modulus, wide[1] ^ product(modulus, wide[1], modulus.quotient)[1], modulus.low)[0];
}

INLINE uint64_t gf64_multiply(const Modulus modulus, uint64_t a, uint64_t b) {
    return gf64_reduce(modulus, product(modulus, a, b));
}

static uint64_t gf64_power(const Modulus modulus, uint64_t base, uint64_t exponent) {
    uint64_t result = 1;
    for (; exponent; exponent /= 2, base = gf64_multiply(modulus, base, base))
        if (exponent % 2) result = gf64_multiply(modulus, result, base);
    return result;
}

/* Returns element i of a byte buffer. */
INLINE uint64_t element(const uint8_t *elements, size_t i) { return BIG_END(load64(elements + 8 * i)); }

/* The number of terms of a polynomial that `evaluate_groups` sums up before it reduces the sum by the modulus. */
#define TERMS_PER_REDUCTION 32

/* Evaluates `groups` polynomials at the point `at`, and stores one element for each in `values`. The polynomials follow
 * each other in `elements`. Each has `length` coefficients, beginning with that of the highest power. */
static void evaluate_groups(const Modulus modulus, const uint8_t *elements, size_t groups, size_t length, uint64_t at,
                            uint8_t *values) {
    uint64_t powers[TERMS_PER_REDUCTION + 1] = {1};
    for (int i = 1; i <= TERMS_PER_REDUCTION; i++) powers[i] = gf64_multiply(modulus, powers[i - 1], at);
    for (size_t group = 0; group < groups; group++, elements += 8 * length) {
        uint64_t value = 0;
        for (size_t done = 0, terms; done < length; done += terms) {
            terms = length - done < TERMS_PER_REDUCTION ? length - done : TERMS_PER_REDUCTION;
            Wide sum = product(modulus, value, powers[terms]);
            for (size_t i = 0; i < terms; i++)
                sum ^= product(modulus, element(elements, done + i), powers[terms - 1 - i]);
            value = gf64_reduce(modulus, sum);
        }
        store64(values + 8 * group, BIG_END(value));
    }
}

#ifdef __x86_64__
#define AVX2 __attribute__((target("avx2")))
typedef uint64_t FourWords __attribute__((vector_size(32)));

/* Returns the same as `product`, but uses the AVX form of the instruction. The SSE form that `product` uses is many
 * times slower when it is mixed with AVX instructions. */
INLINE AVX2 Wide avx_product(uint64_t a, uint64_t b) {
    Wide result;
    __asm__("vpclmulqdq $0, %2, %1, %0" : "=x"(result) : "x"((Wide){a, 0}), "x"((Wide){b, 0}));
    return result;
}

/* Does the work of `add_combination` (below) on processors that do two carry-less multiplications at once. */
static AVX2 void add_combination_avx2(const Modulus modulus, uint8_t *out, size_t width, const uint64_t *factors,
                                      const uint64_t *columns, size_t count) {
    for (size_t c = 0; c < width; c++, columns += count) {
        FourWords sums = {0};
        size_t j = 0;
        for (; j + 4 <= count; j += 4) {
            FourWords left, right, even, odd;
            memcpy(&left, factors + j, 32), memcpy(&right, columns + j, 32);
            __asm__("vpclmulqdq $0, %2, %1, %0" : "=x"(even) : "x"(left), "x"(right));
            __asm__("vpclmulqdq $17, %2, %1, %0" : "=x"(odd) : "x"(left), "x"(right));
            sums ^= even ^ odd;
        }
        Wide sum = {sums[0] ^ sums[2], sums[1] ^ sums[3]};
        for (; j < count; j++) sum ^= avx_product(factors[j], columns[j]);
        const uint64_t rest = sum[0] ^ avx_product(sum[1] ^ avx_product(sum[1], modulus.quotient)[1], modulus.low)[0];
        store64(out + 8 * c, load64(out + 8 * c) ^ BIG_END(rest));
    }
}
#endif

/* Adds a linear combination of `count` rows to the row `out`: the sum over j of factors[j] times row j. The rows are
 * given transposed, so element c of row j is columns[c * count + j]. */
INLINE void add_combination(const Modulus modulus, uint8_t *out, size_t width, const uint64_t *factors,
                            const uint64_t *columns, size_t count) {
#ifdef __x86_64__
    if (modulus.has_double_clmul && count >= 8) {
        add_combination_avx2(modulus, out, width, factors, columns, count);
        return;
    }
#endif
    for (size_t c = 0; c < width; c++, columns += count) {
        Wide sum = {0, 0};
        size_t j = 0;
#ifdef __x86_64__
        for (; modulus.has_clmul && j + 2 <= count; j += 2) {
            Wide low, high, both;
            memcpy(&low, factors + j, 16), memcpy(&both, columns + j, 16), high = low;
            __asm__("pclmulqdq $0, %2, %0\n\tpclmulqdq $17, %2, %1" : "+&x"(low), "+&x"(high) : "x"(both));
            sum ^= low ^ high;
        }
#endif
        for (; j < count; j++) sum ^= product(modulus, factors[j], columns[j]);
        store64(out + 8 * c, load64(out + 8 * c) ^ BIG_END(gf64_reduce(modulus, sum)));
    }
}

/* The most rows that one call of `add_to_interleave` takes. */
#define ROWS_PER_BATCH 128

/* Adds `count` rows (at most ROWS_PER_BATCH) with the given locators to the `checks` syndromes of their interleave.
 * `columns` is scratch memory for width * count elements. */
static void add_to_interleave(const Modulus modulus, uint8_t *syndromes, size_t checks, size_t width,
                              const uint8_t *const *rows, const uint64_t *locators, size_t count, uint64_t *columns) {
    uint64_t powers[ROWS_PER_BATCH];
    for (size_t j = 0; j < count; j++) {
        powers[j] = 1;
        for (size_t c = 0; c < width; c++) columns[c * count + j] = element(rows[j], c);
    }
    for (size_t t = 0; t < checks; t++) {
        add_combination(modulus, syndromes + 8 * width * t, width, powers, columns, count);
        for (size_t j = 0; j < count; j++) powers[j] = gf64_multiply(modulus, powers[j], locators[j]);
    }
}

/* Computes `count` unknown rows from their distinct locators and their first `count` syndromes, and stores them in
 * `rows`. `memory` is scratch memory for (width + 2) * (count + 1) elements.
 *
 * This solves a Vandermonde system. Row j is the combination of the syndromes whose factors are the coefficients of the
 * Lagrange polynomial that is 1 at locator j and 0 at every other locator. */
static void solve_interleave(const Modulus modulus, const uint8_t *syndromes, size_t width, const uint64_t *locators,
                             size_t count, uint64_t *memory, uint8_t *rows) {
    uint64_t *locator_product = memory, *basis = locator_product + count + 1, *columns = basis + count + 1;
    for (size_t t = 0; t < count; t++)
        for (size_t c = 0; c < width; c++) columns[c * count + t] = element(syndromes, width * t + c);
    locator_product[0] = 1; /* becomes the product of all (z + locator), with the highest power of z first */
    for (size_t j = 0; j < count; j++) {
        locator_product[j + 1] = 0;
        for (size_t i = j + 1; i > 0; i--)
            locator_product[i] ^= gf64_multiply(modulus, locator_product[i - 1], locators[j]);
    }
    memset(rows, 0, 8 * width * count);
    for (size_t j = 0; j < count; j++) {
        /* Divide the product by (z + locator j), and evaluate the quotient at locator j. */
        uint64_t term = 0, value = 0;
        for (size_t i = 0; i < count; i++) {
            basis[count - 1 - i] = term = gf64_multiply(modulus, term, locators[j]) ^ locator_product[i];
            value = gf64_multiply(modulus, value, locators[j]) ^ term;
        }
        const uint64_t scale = gf64_power(modulus, value, UINT64_MAX - 1); /* the inverse of value */
        for (size_t i = 0; i < count; i++) basis[i] = gf64_multiply(modulus, basis[i], scale);
        add_combination(modulus, rows + 8 * width * j, width, basis, columns, count);
    }
}

/* The number of leading bits of a fingerprint that index the filter of `roll_window`. */
#define FILTER_BITS 18

/* Slides a window over the data one bit at a time, until its fingerprint is one of the `count` sorted `targets`.
 * Returns the number of bits moved, or 0 if there is no hit within `steps` bits, which must be a multiple of 8.
 *
 * `*fingerprint` is the window's fingerprint, and is updated. `leaving` and `entering` have the bits that leave and
 * enter the window, and `leaving_weight` is x to the power of the window's length in bits. `filter` is a zeroed bitmap
 * of 2^FILTER_BITS bits. It gets a mark for each target, so that most positions need no binary search. */
static size_t roll_window(uint64_t low, uint64_t *fingerprint, uint64_t leaving_weight, const uint8_t *leaving,
                          const uint8_t *entering, size_t steps, const uint8_t *targets, size_t count,
                          uint8_t *filter) {
    for (size_t i = 0; i < count; i++) {
        const uint32_t slot = element(targets, i) >> (64 - FILTER_BITS);
        filter[slot / 8] |= 1 << slot % 8;
    }
    uint64_t value = *fingerprint;
    for (size_t step = 0; step < steps; step += 8) {
        const unsigned out = leaving[step / 8], in = entering[step / 8];
        UNROLL for (unsigned bit = 0; bit < 8; bit++) {
            const uint64_t change = (in >> (7 - bit) & 1) ^ (-(uint64_t)(out >> (7 - bit) & 1) & leaving_weight);
            value = (value << 1 ^ change) ^ (-(value >> 63) & low);
            const uint32_t slot = value >> (64 - FILTER_BITS);
            if (__builtin_expect(!(filter[slot / 8] >> slot % 8 & 1), 1)) continue;
            /* A binary search for the last target that is at most `value`: each step moves one end to the middle. */
            size_t first = 0;
            for (size_t stop = count; stop - first > 1;)
                *(element(targets, (first + stop) / 2) <= value ? &first : &stop) = (first + stop) / 2;
            if (element(targets, first) == value) return *fingerprint = value, step + bit + 1;
        }
    }
    return *fingerprint = value, 0;
}
