/* Approximate string matching by Myers's bit-parallel method. The Python reference is first_fit in codes/align.py. */
#pragma once

#include "../bits.h"

#define MAX_PATTERN 256 /* the length of the longest pattern, in bytes */

/* Finds the first match in `text` of a pattern of `size` bytes with at most `limit` edits. Returns the index just after
 * the match, or -1 if there is none, and stores its number of edits in *edits. Consecutive end positions within the
 * limit count as one match, and the first of those with the fewest edits is returned.
 *
 * The current column of the edit distance table is kept as differences, in `words` 64-bit words. Bit i of `up` is set
 * if row i + 1 is one more than row i, and bit i of `down` is set if it is one less. */
INLINE int64_t first_fit_in(const int words, const uint8_t *text, int64_t length, const uint8_t *pattern, int size,
                            int limit, int *edits) {
    uint64_t equal[256][MAX_PATTERN / 64], up[MAX_PATTERN / 64], down[MAX_PATTERN / 64];
    memset(equal, 0, sizeof equal);
    for (int i = 0; i < size; i++) equal[pattern[i]][i / 64] |= 1ull << i % 64;
    for (int w = 0; w < words; w++) up[w] = ~0ull, down[w] = 0;
    int64_t end = -1;
    *edits = limit + 1;
    for (int64_t j = 0, distance = size; j < length; j++) {
        uint64_t rises = 0, falls = 0;
        UNROLL for (int w = 0; w < words; w++) {
            const uint64_t same = equal[text[j]][w] | falls, vertical = equal[text[j]][w] | down[w];
            const uint64_t level = (((same & up[w]) + up[w]) ^ up[w]) | same;
            const uint64_t more = down[w] | ~(level | up[w]), less = up[w] & level;
            const uint64_t more_below = more << 1 | rises, less_below = less << 1 | falls;
            up[w] = less_below | ~(vertical | more_below), down[w] = more_below & vertical;
            const int last = w + 1 < words ? 63 : (size - 1) % 64;
            rises = more >> last & 1, falls = less >> last & 1;
        }
        distance += (int64_t)rises - (int64_t)falls;
        if (distance < *edits) *edits = distance, end = j + 1;
        else if (end >= 0 && distance > limit) break;
    }
    return end;
}

/* Calls first_fit_in with the number of words that the pattern needs. The common cases get specialised code. */
static int64_t first_fit_of(const uint8_t *text, int64_t length, const uint8_t *pattern, int size, int limit,
                            int *edits) {
    if (size <= 64) return first_fit_in(1, text, length, pattern, size, limit, edits);
    if (size > 192) return first_fit_in(4, text, length, pattern, size, limit, edits);
    return first_fit_in((size + 63) / 64, text, length, pattern, size, limit, edits);
}
