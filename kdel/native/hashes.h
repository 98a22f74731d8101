/* The hashes of hashes.c that other files use. They may be called only if `has_sha` is set. */
#pragma once

#include "bits.h"

#define DIGEST_SIZE 32
#define SHA_WAYS 16

extern int has_sha;

/* SHA-256 of up to SHA_WAYS inputs of one size. */
void digest_many(uint8_t (*digests)[DIGEST_SIZE], const uint8_t *const *inputs, size_t count, size_t size);

/* The scrambler's two steps, as codes/scramble.py defines them. */
void turn_head(uint8_t *head, size_t size, uint8_t salt, const uint8_t *digest_of_tail);
void mask_payload(uint8_t *payload, size_t size, size_t seed);
