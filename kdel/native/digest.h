/* SHA-256 (FIPS 180-4) by the processor's own instructions; without them, hashlib does the work.
 *
 * hashlib is as fast, but it drops and retakes the GIL for each frame, and a hand-over costs more than the
 * hash. Hashing a whole batch in one call is what lets threads run side by side. */
#pragma once

#include "bits.h"

#define DIGEST_SIZE 32

#if defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>

#define SHA __attribute__((target("sha,sse4.1")))

static uint32_t sha_start[8], sha_constants[64];

/* The first 32 bits after the point of a square or cube root. */
static uint32_t root_fraction(unsigned prime, unsigned degree) {
    uint64_t root = 0;
    for (uint64_t bit = 1ull << 35; bit; bit >>= 1) {
        unsigned __int128 power = 1;
        for (unsigned i = 0; i < degree; i++) power *= root | bit;
        if (power <= (unsigned __int128)prime << 32 * degree) root |= bit;
    }
    return root;
}

/* Returns whether sha256 may be called. */
static int sha256_setup(void) {
    for (unsigned n = 2, found = 0; found < 64; n++) {
        unsigned divisor = 2;
        while (n % divisor) divisor++;
        if (divisor < n) continue;
        if (found < 8) sha_start[found] = root_fraction(n, 2);
        sha_constants[found++] = root_fraction(n, 3);
    }
    unsigned a, b, c, d;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && b & bit_SHA;
}

/* The instructions keep the state as (a, b, e, f) and (c, d, g, h), and take four words of the schedule at once. */
SHA static void compress(__m128i state[2], const uint8_t *data, size_t blocks) {
    const __m128i big_end = _mm_set_epi8(12, 13, 14, 15, 8, 9, 10, 11, 4, 5, 6, 7, 0, 1, 2, 3);
    for (; blocks--; data += 64) {
        __m128i abef = state[0], cdgh = state[1], w[16];
        UNROLL for (int i = 0; i < 16; i++) {
            if (i < 4) {
                w[i] = _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)data + i), big_end);
            } else {
                __m128i older = _mm_sha256msg1_epu32(w[i - 4], w[i - 3]);
                w[i] = _mm_sha256msg2_epu32(_mm_add_epi32(older, _mm_alignr_epi8(w[i - 1], w[i - 2], 4)), w[i - 1]);
            }
            __m128i input = _mm_add_epi32(w[i], _mm_loadu_si128((const __m128i *)sha_constants + i));
            cdgh = _mm_sha256rnds2_epu32(cdgh, abef, input);
            abef = _mm_sha256rnds2_epu32(abef, cdgh, _mm_srli_si128(input, 8));
        }
        state[0] = _mm_add_epi32(state[0], abef);
        state[1] = _mm_add_epi32(state[1], cdgh);
    }
}

SHA static void sha256(uint8_t *digest, const uint8_t *data, size_t size) {
    static const int cell_of[8] = {3, 2, 7, 6, 1, 0, 5, 4};
    union {
        __m128i halves[2];
        uint32_t cell[8];
    } state;
    for (int i = 0; i < 8; i++) state.cell[cell_of[i]] = sha_start[i];
    compress(state.halves, data, size / 64);
    uint8_t last[128] = {0};
    const size_t rest = size % 64, blocks = rest < 56 ? 1 : 2;
    memcpy(last, data + size - rest, rest);
    last[rest] = 0x80;
    store64(last + 64 * blocks - 8, BIG_END((uint64_t)size * 8));
    compress(state.halves, last, blocks);
    for (int i = 0; i < DIGEST_SIZE; i++) digest[i] = state.cell[cell_of[i / 4]] >> (24 - i % 4 * 8);
}
#else
static int sha256_setup(void) { return 0; }
#define sha256(digest, data, size) abort()
#endif
