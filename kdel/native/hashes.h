/* Declares the functions of hashes.c that other C files use. They may be called only if `has_sha` is set. The Python
 * references are `digests` in kdel/codes/algebra/__init__.py, and kdel/codes/scramble.py.
 *
 * The scrambler splits a message into a short head and a tail. It masks the head with a hash of the salt and the tail,
 * and then masks the tail with a keystream seeded by the salt and the masked head. Each step is its own inverse. */
#pragma once

#include "bits.h"

#define DIGEST_SIZE 32 /* bytes in a SHA-256 digest */
#define SHA_WAYS 16 /* the most inputs that are hashed in one call */

/* Whether the processor has SHA instructions. It is set when the module is imported. */
extern int has_sha;

/* Writes the SHA-256 of each of `count` inputs of `size` bytes to `digests`. `count` must be at most SHA_WAYS. */
void digest_many(uint8_t (*digests)[DIGEST_SIZE], const uint8_t *const *inputs, size_t count, size_t size);

/* The scrambler's first step: XORs SHAKE-128(salt, digest_of_tail) onto the `size` bytes of `head`. */
void mask_head(uint8_t *head, size_t size, uint8_t salt, const uint8_t *digest_of_tail);

/* The scrambler's second step: leaves the first `seed` of the `size` bytes unchanged, and XORs the keystream that they
 * seed onto the rest. `payload` must be followed by SLACK writable bytes. */
void mask_payload(uint8_t *payload, size_t size, size_t seed);
