/* Computes weighted sums of whole frames (byte strings) over GF(2^8), byte by byte. The Python reference is
 * `weighted_sums` in kdel/codes/algebra/__init__.py. */
#pragma once

#include "bits.h"

#define BYTE_POLYNOMIAL 0x11D /* the primitive polynomial that defines GF(2^8) */

/* The number of bytes of each frame that are processed at a time. All sums are computed for one such strip before the
 * next strip is begun, so that the frames' bytes stay in the cache. */
#define STRIP 2048

typedef struct {
    const uint8_t *data;
    size_t size;
} Frame;

/* Computes bytes `from` to `from + size` of the sum of weights[i] * frames[i] over `count` frames, and writes them to
 * the same positions of `out`. `size` must be at most STRIP. A frame counts as zero past its end.
 *
 * Horner's rule runs over the bits of the weights, so frames are only added, never multiplied, and the whole sum needs
 * just eight multiplications by x. */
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
