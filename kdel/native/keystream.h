/* The scrambler's keystream, and SHAKE-128 (FIPS 202) for short inputs. The Python references are `mask` in
 * kdel/codes/algebra/__init__.py, and the calls of hashlib.shake_128 in kdel/codes/scramble.py.
 *
 * Block j of the keystream is the first 168 bytes of SHAKE-128(seed, j), with j in two bytes. Each block takes one
 * Keccak permutation and is independent of the others, so several are computed in parallel in vector registers. */
#pragma once

#include "bits.h"

#define RATE 168 /* bytes that SHAKE-128 absorbs or yields per permutation */
#define MAX_SEED 64 /* the most bytes in a seed */
#define MAX_KEYSTREAM ((size_t)RATE << 16) /* the most bytes in a keystream, since a block's number has 16 bits */

#define ROTATE(x, n) ((n) ? (x) << (n) | (x) >> ((64 - (n)) % 64) : (x))

static uint64_t round_constants[24];

/* Computes `round_constants` from their definition in the standard. It must run before any other function here. */
static void keccak_setup(void) {
    unsigned lfsr = 1;
    for (int round = 0; round < 24; round++)
        for (int j = 0; j < 7; j++) {
            round_constants[round] |= (uint64_t)(lfsr & 1) << ((1 << j) - 1);
            lfsr = lfsr << 1 ^ (lfsr & 0x80 ? 0x171 : 0);
        }
}

/* Instantiate the template keccak.h for 1, 4 and 8 parallel states. NAMED(mask) becomes mask1, mask4 and mask8. */
#define JOINED(name, ways) name##ways
#define EXPANDED(name, ways) JOINED(name, ways)
#define NAMED(name) EXPANDED(name, WAYS)
#define WAYS 1
#include "keccak.h"
#define WAYS 4
#include "keccak.h"
#define WAYS 8
#include "keccak.h"

/* XORs the first `size` bytes of SHAKE-128(seed) onto `data`. `seed_size` must be below RATE, and `size` at most
 * RATE. */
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

#define SHAKE_WAYS 8 /* the number of strings that xor_shakes handles at once */

/* Does what xor_shake does, for SHAKE_WAYS strings in parallel. blocks[i] must hold the seed for data[i], followed by
 * zeros; it is modified. */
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

/* Leaves the first `seed` of the `size` bytes of `data` unchanged, and XORs the keystream that they seed onto the rest.
 * The preconditions are those of the template in keccak.h, of which this picks the fastest instance. Eight parallel
 * states are faster than four only with AVX-512, where one register holds a lane of all eight. */
static void mask(uint8_t *data, size_t size, size_t seed) {
    int is_wide = 0;
#ifdef __x86_64__
    is_wide = __builtin_cpu_supports("avx512f");
#endif
    (size - seed <= RATE ? mask1 : is_wide ? mask8 : mask4)(data, size, seed);
}
