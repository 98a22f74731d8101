/* The scrambler's keystream: block j is the first 168 bytes of SHAKE-128(seed, j), as in FIPS 202.
 * A block is one Keccak permutation, so eight blocks go through the vector unit side by side. */
#pragma once

#include "bits.h"

#define RATE 168
#define MAX_SEED 64
#define WAYS 8
#define MAX_KEYSTREAM ((size_t)RATE << 16)

typedef uint64_t Ways __attribute__((vector_size(8 * WAYS)));

#define ROTATE(x, n) ((n) ? (x) << (n) | (x) >> ((64 - (n)) % 64) : (x))

/* Filled in by keccak_setup, from their definitions in the standard. */
static uint64_t round_constants[24];

static void keccak_setup(void) {
    unsigned lfsr = 1;
    for (int round = 0; round < 24; round++)
        for (int j = 0; j < 7; j++) {
            round_constants[round] |= (uint64_t)(lfsr & 1) << ((1 << j) - 1);
            lfsr = lfsr << 1 ^ (lfsr & 0x80 ? 0x171 : 0);
        }
}

/* Lane (x, y) is state[x + 5 y]. */
INLINE void keccak_round(const Ways *state, Ways *next, uint64_t constant) {
    static const unsigned rho[25] = {0,  1,  62, 28, 27, 36, 44, 6,  55, 20, 3,  10, 43,
                                     25, 39, 41, 45, 15, 21, 8,  18, 2,  61, 56, 14};
    Ways column[5], theta[5], row[5];
    UNROLL for (int x = 0; x < 5; x++)
        column[x] = state[x] ^ state[x + 5] ^ state[x + 10] ^ state[x + 15] ^ state[x + 20];
    UNROLL for (int x = 0; x < 5; x++) theta[x] = column[(x + 4) % 5] ^ ROTATE(column[(x + 1) % 5], 1);
    UNROLL for (int y = 0; y < 5; y++) {
        UNROLL for (int x = 0; x < 5; x++) {
            int from = (x + 3 * y) % 5 + 5 * x;
            Ways lane = state[from] ^ theta[from % 5];
            row[x] = ROTATE(lane, rho[from]);
        }
        UNROLL for (int x = 0; x < 5; x++) next[x + 5 * y] = row[x] ^ (~row[(x + 1) % 5] & row[(x + 2) % 5]);
    }
    next[0] ^= constant;
}

INLINE void permute(Ways *state) {
    Ways other[25];
    for (int round = 0; round < 24; round += 2) {
        keccak_round(state, other, round_constants[round]);
        keccak_round(other, state, round_constants[round + 1]);
    }
}

/* XORs the first `size` bytes of SHAKE-128(seed) onto `data`. The seed and `size` are both shorter than a block. */
HOT void xor_shake(uint8_t *data, size_t size, const uint8_t *seed, size_t seed_size) {
    uint8_t block[RATE] = {0};
    memcpy(block, seed, seed_size);
    block[seed_size] = 0x1F;
    block[RATE - 1] |= 0x80;
    Ways state[25] = {{0}};
    for (int lane = 0; lane < RATE / 8; lane++) state[lane][0] = LITTLE_END(load64(block + 8 * lane));
    permute(state);
    for (size_t i = 0; i < size; i++) data[i] ^= state[i / 8][0] >> i % 8 * 8;
}

/* The first `seed` bytes of `data` stay, and key the stream that is XORed onto the rest. */
HOT void mask(uint8_t *data, size_t size, size_t seed) {
    uint8_t block[RATE] = {0};
    memcpy(block, data, seed);
    block[seed + 2] = 0x1F;
    block[RATE - 1] = 0x80;
    for (size_t at = seed, number = 0; at < size;) {
        Ways state[25] = {{0}};
        for (int way = 0; way < WAYS; way++, number++) {
            block[seed] = number >> 8 & 0xFF;
            block[seed + 1] = number & 0xFF;
            for (size_t lane = 0; lane <= (seed + 2) / 8; lane++)
                state[lane][way] = LITTLE_END(load64(block + 8 * lane));
        }
        state[RATE / 8 - 1] ^= LITTLE_END(load64(block + RATE - 8));
        permute(state);
        for (int way = 0; way < WAYS; way++)
            for (int lane = 0; lane < RATE / 8 && at < size; lane++, at += 8)
                store64(data + at, load64(data + at) ^ LITTLE_END(state[lane][way]));
    }
}
