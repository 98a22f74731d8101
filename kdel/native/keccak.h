/* The Keccak-f[1600] permutation and the scrambler's keystream, computed on WAYS states in parallel. The Python
 * reference is `mask` in kdel/codes/algebra/__init__.py.
 *
 * This file is a template. keystream.h includes it once for each value of WAYS, and NAMED appends that value to each
 * name: mask1, mask4 and mask8. */

/* The same 64-bit lane of each of the WAYS states. */
typedef uint64_t NAMED(Ways) __attribute__((vector_size(8 * WAYS)));

/* Applies one round to `state`, with the round constant `constant`, and writes the result to `next`, which must be a
 * different array. Lane (x, y) of the standard is state[x + 5 y]. */
INLINE void NAMED(keccak_round)(const NAMED(Ways) *state, NAMED(Ways) *next, uint64_t constant) {
    static const unsigned rho[25] = {0,  1,  62, 28, 27, 36, 44, 6,  55, 20, 3,  10, 43,
                                     25, 39, 41, 45, 15, 21, 8,  18, 2,  61, 56, 14};
    NAMED(Ways) column[5], theta[5], row[5];
    UNROLL for (int x = 0; x < 5; x++)
        column[x] = state[x] ^ state[x + 5] ^ state[x + 10] ^ state[x + 15] ^ state[x + 20];
    UNROLL for (int x = 0; x < 5; x++) theta[x] = column[(x + 4) % 5] ^ ROTATE(column[(x + 1) % 5], 1);
    UNROLL for (int y = 0; y < 5; y++) {
        UNROLL for (int x = 0; x < 5; x++) {
            int from = (x + 3 * y) % 5 + 5 * x;
            NAMED(Ways) lane = state[from] ^ theta[from % 5];
            row[x] = ROTATE(lane, rho[from]);
        }
        UNROLL for (int x = 0; x < 5; x++) next[x + 5 * y] = row[x] ^ (~row[(x + 1) % 5] & row[(x + 2) % 5]);
    }
    next[0] ^= constant;
}

/* Applies all 24 rounds to the 25 lanes of `state`, in place. */
INLINE void NAMED(permute)(NAMED(Ways) *state) {
    NAMED(Ways) other[25];
    for (int round = 0; round < 24; round += 2) {
        NAMED(keccak_round)(state, other, round_constants[round]);
        NAMED(keccak_round)(other, state, round_constants[round + 1]);
    }
}

/* Leaves the first `seed` of the `size` bytes of `data` unchanged, and XORs the keystream that they seed onto the rest.
 * `seed` must be at most MAX_SEED, and `size` at most MAX_KEYSTREAM. Up to seven bytes past the end are changed too. */
HOT void NAMED(mask)(uint8_t *data, size_t size, size_t seed) {
    uint8_t block[RATE] = {0};
    memcpy(block, data, seed);
    block[seed + 2] = 0x1F; /* SHAKE's padding, after the seed and the two bytes of the block number */
    block[RATE - 1] = 0x80;
    for (size_t at = seed, number = 0; at < size;) {
        NAMED(Ways) state[25] = {{0}};
        for (int way = 0; way < WAYS; way++, number++) {
            block[seed] = number >> 8 & 0xFF;
            block[seed + 1] = number & 0xFF;
            for (size_t lane = 0; lane <= (seed + 2) / 8; lane++)
                state[lane][way] = LITTLE_END(load64(block + 8 * lane));
        }
        state[RATE / 8 - 1] ^= LITTLE_END(load64(block + RATE - 8));
        NAMED(permute)(state);
        for (int way = 0; way < WAYS; way++)
            for (int lane = 0; lane < RATE / 8 && at < size; lane++, at += 8)
                store64(data + at, load64(data + at) ^ LITTLE_END(state[lane][way]));
    }
}

#undef WAYS
