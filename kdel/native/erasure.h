/* Weighted sums of whole frames over GF(2^8). See codes/algebra/__init__.py. */
#pragma once

#include "bits.h"

#define BYTE_POLYNOMIAL 0x11D

/* This many bytes of every frame are summed for all rows before the next, so that they stay in the cache. */
#define STRIP 2048

typedef struct {
    const uint8_t *data;
    size_t size;
} Frame;

/* Bytes `from` to `from + size` of sum_i weights[i] * frames[i]. Horner's rule runs over the bits of the weights,
 * so a frame is only ever added, and the whole sum needs eight multiplications by x. */
HOT void sum_strip(uint8_t *out, const Frame *frames, const uint8_t *weights, size_t count, size_t from, size_t size) {
    uint8_t sum[STRIP] __attribute__((aligned(64)));
    memset(sum, 0, size);
    for (unsigned bit = 8; bit-- > 0;) {
        for (size_t at = 0; at < size; at++) sum[at] = sum[at] << 1 ^ (sum[at] >> 7 ? BYTE_POLYNOMIAL & 0xFF : 0);
        for (size_t i = 0; i < count; i++) {
            if (!(weights[i] >> bit & 1) || frames[i].size <= from) continue;
            const uint8_t *data = frames[i].data + from;
            const size_t present = frames[i].size - from < size ? frames[i].size - from : size;
            _Pragma("GCC unroll 4") for (size_t at = 0; at < present; at++) sum[at] ^= data[at];
        }
    }
    memcpy(out + from, sum, size);
}
