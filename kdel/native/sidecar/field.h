/* GF(2^64) under any modulus, fingerprints in it, and Reed-Solomon sums. See codes/algebra/wide_field.py.
 * In buffers an element is eight bytes, the most significant first. */
#pragma once

#include "../bits.h"

typedef uint64_t Wide __attribute__((vector_size(16))); /* the low half, then the high */

/* The modulus is x^64 + low, and x^128 divided by it is x^64 + quotient. */
typedef struct {
    uint64_t low, quotient;
    int has_clmul, has_double_clmul; /* whether the processor multiplies polynomials, and two pairs at once */
} Modulus;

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

/* Of two polynomials, not yet reduced. */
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

/* Barrett's method. */
INLINE uint64_t reduced(const Modulus modulus, Wide wide) {
    return wide[0] ^ product(modulus, wide[1] ^ product(modulus, wide[1], modulus.quotient)[1], modulus.low)[0];
}

INLINE uint64_t times(const Modulus modulus, uint64_t a, uint64_t b) {
    return reduced(modulus, product(modulus, a, b));
}

static uint64_t raised(const Modulus modulus, uint64_t base, uint64_t exponent) {
    uint64_t result = 1;
    for (; exponent; exponent /= 2, base = times(modulus, base, base))
        if (exponent % 2) result = times(modulus, result, base);
    return result;
}

INLINE uint64_t element(const uint8_t *elements, size_t i) { return BIG_END(load64(elements + 8 * i)); }

#define TERMS 32

static void evaluate_groups(const Modulus modulus, const uint8_t *elements, size_t groups, size_t length, uint64_t at,
                            uint8_t *values) {
    uint64_t powers[TERMS + 1] = {1};
    for (int i = 1; i <= TERMS; i++) powers[i] = times(modulus, powers[i - 1], at);
    for (size_t group = 0; group < groups; group++, elements += 8 * length) {
        uint64_t value = 0;
        for (size_t done = 0, terms; done < length; done += terms) {
            terms = length - done < TERMS ? length - done : TERMS;
            Wide sum = product(modulus, value, powers[terms]);
            for (size_t i = 0; i < terms; i++)
                sum ^= product(modulus, element(elements, done + i), powers[terms - 1 - i]);
            value = reduced(modulus, sum);
        }
        store64(values + 8 * group, BIG_END(value));
    }
}

#ifdef __x86_64__
#define AVX2 __attribute__((target("avx2")))
typedef uint64_t Four __attribute__((vector_size(32)));

/* The same as `product`, whose older instruction is many times slower among those of AVX. */
INLINE AVX2 Wide avx_product(uint64_t a, uint64_t b) {
    Wide result;
    __asm__("vpclmulqdq $0, %2, %1, %0" : "=x"(result) : "x"((Wide){a, 0}), "x"((Wide){b, 0}));
    return result;
}

/* `add_combination`, below, for processors that do two multiplications at once. */
static AVX2 void add_combination_doubly(const Modulus modulus, uint8_t *out, size_t width, const uint64_t *factors,
                                        const uint64_t *columns, size_t count) {
    for (size_t c = 0; c < width; c++, columns += count) {
        Four sums = {0};
        size_t j = 0;
        for (; j + 4 <= count; j += 4) {
            Four left, right, even, odd;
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

/* out += the sum over j of factors[j] * row j, where column c of the rows is at columns + c * count. */
INLINE void add_combination(const Modulus modulus, uint8_t *out, size_t width, const uint64_t *factors,
                            const uint64_t *columns, size_t count) {
#ifdef __x86_64__
    if (modulus.has_double_clmul && count >= 8) {
        add_combination_doubly(modulus, out, width, factors, columns, count);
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
        store64(out + 8 * c, load64(out + 8 * c) ^ BIG_END(reduced(modulus, sum)));
    }
}

#define AT_ONCE 128

/* Adds up to AT_ONCE rows of one stripe to its `checks` sums. `columns` is memory to work in. */
static void add_to_stripe(const Modulus modulus, uint8_t *sums, size_t checks, size_t width, const uint8_t *const *rows,
                          const uint64_t *locators, size_t count, uint64_t *columns) {
    uint64_t powers[AT_ONCE];
    for (size_t j = 0; j < count; j++) {
        powers[j] = 1;
        for (size_t c = 0; c < width; c++) columns[c * count + j] = element(rows[j], c);
    }
    for (size_t t = 0; t < checks; t++) {
        add_combination(modulus, sums + 8 * width * t, width, powers, columns, count);
        for (size_t j = 0; j < count; j++) powers[j] = times(modulus, powers[j], locators[j]);
    }
}

/* The rows at `count` different locators that have these first sums. `memory` has (width + 2) * (count + 1) elements.
 */
static void solve_stripe(const Modulus modulus, const uint8_t *sums, size_t width, const uint64_t *locators,
                         size_t count, uint64_t *memory, uint8_t *rows) {
    uint64_t *all = memory, *others = all + count + 1, *columns = others + count + 1;
    for (size_t t = 0; t < count; t++)
        for (size_t c = 0; c < width; c++) columns[c * count + t] = element(sums, width * t + c);
    all[0] = 1; /* the product of all z + X_j, the highest power first */
    for (size_t j = 0; j < count; j++) {
        all[j + 1] = 0;
        for (size_t i = j + 1; i > 0; i--) all[i] ^= times(modulus, all[i - 1], locators[j]);
    }
    memset(rows, 0, 8 * width * count);
    for (size_t j = 0; j < count; j++) {
        uint64_t term = 0, value = 0;
        for (size_t i = 0; i < count; i++) {
            others[count - 1 - i] = term = times(modulus, term, locators[j]) ^ all[i];
            value = times(modulus, value, locators[j]) ^ term;
        }
        const uint64_t scale = raised(modulus, value, UINT64_MAX - 1);
        for (size_t i = 0; i < count; i++) others[i] = times(modulus, others[i], scale);
        add_combination(modulus, rows + 8 * width * j, width, others, columns, count);
    }
}

#define FILTER_BITS 18

/* Moves a window on bit by bit, until its fingerprint is one of the sorted targets. Gives the steps taken, or 0. */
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
            size_t first = 0;
            for (size_t stop = count; stop - first > 1;)
                *(element(targets, (first + stop) / 2) <= value ? &first : &stop) = (first + stop) / 2;
            if (element(targets, first) == value) return *fingerprint = value, step + bit + 1;
        }
    }
    return *fingerprint = value, 0;
}
