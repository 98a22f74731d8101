/* Computes SHA-256 (FIPS 180-4) with the SHA instructions of x86-64 processors. The Python reference is `digests` in
 * kdel/codes/algebra/__init__.py, which calls hashlib and is also used on processors without these instructions.
 *
 * hashlib hashes as fast, but it releases and retakes the GIL for each frame, which costs more than the hash itself.
 * Hashing a whole batch in one call lets threads run in parallel. With AVX-512, sixteen inputs are hashed at once in
 * vector registers, which is several times faster still. */
#pragma once

#include "hashes.h"

#if defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>

#define SHA __attribute__((target("sha,sse4.1")))

/* The standard's initial hash value and round constants. sha256_setup computes them. */
static uint32_t sha_start[8], sha_constants[64];

/* Returns the first 32 bits of the fractional part of the square root (`degree` 2) or cube root (3) of `prime`. */
static uint32_t root_fraction(unsigned prime, unsigned degree) {
    uint64_t root = 0;
    for (uint64_t bit = 1ull << 35; bit; bit >>= 1) {
        unsigned __int128 power = 1;
        for (unsigned i = 0; i < degree; i++) power *= root | bit;
        if (power <= (unsigned __int128)prime << 32 * degree) root |= bit;
    }
    return root;
}

/* Computes the constants, and returns whether the processor has the SHA instructions. The hash functions below may be
 * called only after it has returned true. */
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

/* Updates `state` with `blocks` 64-byte blocks of `data`. The instructions keep the state as (a, b, e, f) and (c, d, g,
 * h), and take four words of the message schedule at a time. */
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

/* Writes to `last` the bytes of `data` that follow its last whole block, and then SHA-256's padding for an input of
 * `size` bytes. Returns the number of blocks in `last`, 1 or 2. */
static size_t pad(uint8_t last[128], const uint8_t *data, size_t size) {
    const size_t rest = size % 64, blocks = rest < 56 ? 1 : 2;
    memset(last, 0, 128);
    memcpy(last, data + size - rest, rest);
    last[rest] = 0x80;
    store64(last + 64 * blocks - 8, BIG_END((uint64_t)size * 8));
    return blocks;
}

/* Writes the DIGEST_SIZE bytes of the SHA-256 of `data` to `digest`. */
SHA static void sha256(uint8_t *digest, const uint8_t *data, size_t size) {
    static const int cell_of[8] = {3, 2, 7, 6, 1, 0, 5, 4}; /* where the instructions keep each of a to h */
    union {
        __m128i halves[2];
        uint32_t cell[8];
    } state;
    for (int i = 0; i < 8; i++) state.cell[cell_of[i]] = sha_start[i];
    compress(state.halves, data, size / 64);
    uint8_t last[128];
    compress(state.halves, last, pad(last, data, size));
    for (int i = 0; i < DIGEST_SIZE; i++) digest[i] = state.cell[cell_of[i / 4]] >> (24 - i % 4 * 8);
}

#define WIDE __attribute__((target("avx512f,avx512bw")))
#define RIGHT(x, n) ((x) >> (n) | (x) << (32 - (n)))

/* One 32-bit word for each of SHA_WAYS inputs. */
typedef uint32_t Words __attribute__((vector_size(4 * SHA_WAYS)));

/* Loads the block at byte `offset` of each of 16 inputs, so that w[i] holds word i of every block. That is a
 * transposition of a 16 by 16 matrix, done by interleaving its two halves four times. */
WIDE static inline void load_blocks(Words w[16], const uint8_t *const *inputs, size_t offset) {
    const __m512i big_end = _mm512_set4_epi32(0x0C0D0E0F, 0x08090A0B, 0x04050607, 0x00010203);
    const Words low = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
    __m512i rows[16], next[16];
    UNROLL for (int i = 0; i < 16; i++) rows[i] = _mm512_shuffle_epi8(_mm512_loadu_si512(inputs[i] + offset), big_end);
    UNROLL for (int pass = 0; pass < 4; pass++) {
        UNROLL for (int i = 0; i < 8; i++) {
            next[2 * i] = _mm512_permutex2var_epi32(rows[i], (__m512i)low, rows[i + 8]);
            next[2 * i + 1] = _mm512_permutex2var_epi32(rows[i], (__m512i)(low + 8), rows[i + 8]);
        }
        UNROLL for (int i = 0; i < 16; i++) rows[i] = next[i];
    }
    UNROLL for (int i = 0; i < 16; i++) w[i] = (Words)rows[i];
}

/* Updates the states of SHA_WAYS hashes at once, with `blocks` blocks from each of `inputs`. It needs AVX-512. */
WIDE static void compress_wide(Words state[8], const uint8_t *const *inputs, size_t blocks) {
    for (size_t block = 0; block < blocks; block++) {
        Words w[16], a = state[0], b = state[1], c = state[2], d = state[3];
        Words e = state[4], f = state[5], g = state[6], h = state[7];
        load_blocks(w, inputs, 64 * block);
        _Pragma("GCC unroll 64") for (int t = 0; t < 64; t++) {
            if (t >= 16) {
                const Words x = w[(t + 1) % 16], y = w[(t + 14) % 16];
                w[t % 16] += (RIGHT(x, 7) ^ RIGHT(x, 18) ^ x >> 3) + (RIGHT(y, 17) ^ RIGHT(y, 19) ^ y >> 10) +
                             w[(t + 9) % 16];
            }
            const Words one = h + sha_constants[t] + w[t % 16] + ((e & f) ^ (~e & g)) +
                              (RIGHT(e, 6) ^ RIGHT(e, 11) ^ RIGHT(e, 25));
            const Words two = (RIGHT(a, 2) ^ RIGHT(a, 13) ^ RIGHT(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
            h = g, g = f, f = e, e = d + one, d = c, c = b, b = a, a = one + two;
        }
        state[0] += a, state[1] += b, state[2] += c, state[3] += d;
        state[4] += e, state[5] += f, state[6] += g, state[7] += h;
    }
}

/* Writes the SHA-256 of each of `count` inputs of `size` bytes to `digests`. `count` must be 1 to SHA_WAYS, and the
 * processor must have AVX-512. */
WIDE static void sha256_wide(uint8_t (*digests)[DIGEST_SIZE], const uint8_t *const *inputs, size_t count, size_t size) {
    Words state[8];
    const uint8_t *lanes[SHA_WAYS];
    uint8_t last[SHA_WAYS][128];
    size_t blocks = 0;
    for (int i = 0; i < 8; i++) state[i] = (Words){0} + sha_start[i];
    for (size_t way = 0; way < SHA_WAYS; way++) lanes[way] = inputs[way < count ? way : 0];
    compress_wide(state, lanes, size / 64);
    for (size_t way = 0; way < SHA_WAYS; way++) blocks = pad(last[way], lanes[way], size), lanes[way] = last[way];
    compress_wide(state, lanes, blocks);
    for (size_t way = 0; way < count; way++)
        for (int i = 0; i < DIGEST_SIZE; i++) digests[way][i] = state[i / 4][way] >> (24 - i % 4 * 8);
}

/* Writes the SHA-256 of each of `count` inputs of `size` bytes to `digests`. `count` must be at most SHA_WAYS. The
 * vector version is the faster one from about six inputs on. */
static void sha256_many(uint8_t (*digests)[DIGEST_SIZE], const uint8_t *const *inputs, size_t count, size_t size) {
    if (count >= 6 && __builtin_cpu_supports("avx512bw")) sha256_wide(digests, inputs, count, size);
    else for (size_t i = 0; i < count; i++) sha256(digests[i], inputs[i], size);
}
#else

/* On other architectures the setup reports that there are no SHA instructions, so sha256_many is never called. */
static int sha256_setup(void) { return 0; }
static void sha256_many(uint8_t (*digests)[DIGEST_SIZE], const uint8_t *const *inputs, size_t count, size_t size) {
    abort();
}
#endif
