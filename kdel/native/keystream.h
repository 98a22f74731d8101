/* The scrambler's keystream: block j is the first 168 bytes of SHAKE-128(seed, j), as in FIPS 202.
 * A block is one Keccak permutation, so several blocks go through the vector unit side by side. */
#pragma once

#include "bits.h"

#define RATE 168
#define MAX_SEED 64
#define MAX_KEYSTREAM ((size_t)RATE << 16)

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

#define JOINED(name, ways) name##ways
#define EXPANDED(name, ways) JOINED(name, ways)
#define NAMED(name) EXPANDED(name, WAYS)
#define WAYS 1
#include "keccak.h"
#define WAYS 4
#include "keccak.h"
#define WAYS 8
#include "keccak.h"

/* XORs the first `size` bytes of SHAKE-128(seed) onto `data`. The seed and `size` are both shorter than a block. */
HOT void xor_shake(uint8_t *data, size_t size, const uint8_t *seed, size_t seed_size) {
    uint8_t block[RATE] = {0};
    memcpy(block, seed, seed_size);
    block[seed_size] = 0x1F;
    block[RATE - 1] |= 0x80;
    Ways1 state[25] = {{0}};
    for (int lane = 0; lane < RATE / 8; lane++) state[lane][0] = LITTLE_END(load64(block + 8 * lane));
    permute1(state);
    for (size_t i = 0; i < size; i++) data[i] ^= state[i / 8][0] >> i % 8 * 8;
}

#define SHAKE_WAYS 8

/* Does the same for eight strings side by side. Each seed is at the start of a block that is otherwise zero. */
HOT void xor_shakes(uint8_t *const *data, size_t size, uint8_t blocks[SHAKE_WAYS][RATE], size_t seed_size) {
    Ways8 state[25] = {{0}};
    for (int way = 0; way < SHAKE_WAYS; way++) {
        blocks[way][seed_size] = 0x1F;
        for (size_t lane = 0; lane <= seed_size / 8; lane++)
            state[lane][way] = LITTLE_END(load64(blocks[way] + 8 * lane));
        state[RATE / 8 - 1][way] |= 1ull << 63;
    }
    permute8(state);
    for (int way = 0; way < SHAKE_WAYS; way++)
        for (size_t i = 0; i < size; i++) data[way][i] ^= state[i / 8][way] >> i % 8 * 8;
}

/* Eight states at once pay only where one register holds a lane of them all. */
static void mask(uint8_t *data, size_t size, size_t seed) {
    int is_wide = 0;
#ifdef __x86_64__
    is_wide = __builtin_cpu_supports("avx512f");
#endif
    (size - seed <= RATE ? mask1 : is_wide ? mask8 : mask4)(data, size, seed);
}
