/* The polar transform, and successive cancellation list decoding with min-sum log-likelihood ratios (LLRs).
 * The Python references are `transform` and `list_decode` in codes/soft/polar.py. */
#pragma once

#include "../bits.h"

#define MAX_DEPTH 17 /* the base-2 logarithm of the longest code's length */
#define MAX_PATHS 32 /* the largest list size */

/* Applies the polar transform in place to `size` bits, stored one per byte. `size` must be a power of two. */
HOT void polar_transform(uint8_t *bits, size_t size) {
    size_t half = 1;
    if (size >= 8) {
        for (size_t at = 0; at < size; at += 8) {
            uint64_t v = LITTLE_END(load64(bits + at));
            v ^= v >> 8 & 0x00FF00FF00FF00FFull, v ^= v >> 16 & 0x0000FFFF0000FFFFull, v ^= v >> 32;
            store64(bits + at, LITTLE_END(v));
        }
        for (half = 8; half < size; half *= 2)
            for (size_t at = 0; at < size; at += 2 * half)
                for (size_t j = at; j < at + half; j += 8)
                    store64(bits + j, load64(bits + j) ^ load64(bits + j + half));
    }
    for (; half < size; half *= 2)
        for (size_t j = 0; j < size; j++)
            if (!(j & half)) bits[j] ^= bits[j + half];
}

/* The state of the list decoder. `room` is the list size, and `paths` is the current number of paths.
 *
 * Only one node of each size is active at a time. For path p, the node with `size` inputs has its LLRs at the offset
 * (room + p) * size in `llr`, and its codeword at the same offset in `bits`. `left` has the same layout, and keeps a
 * left child's codeword while the right child is decoded. */
typedef struct {
    int32_t *llr, room, paths;
    uint8_t *bits, *left;
    const uint32_t *free_before; /* for each input, the number of earlier inputs that are not frozen */
    int64_t penalty[MAX_PATHS], reach; /* each path's metric (smaller is better), and the pruning threshold */
} Lists;

/* Returns the largest metric with which a new path can still enter the list. */
INLINE int64_t bar_of(const Lists *lists) {
    int64_t best = lists->penalty[0], worst = best;
    for (int p = 1; p < lists->paths; p++) {
        if (lists->penalty[p] < best) best = lists->penalty[p];
        if (lists->penalty[p] > worst) worst = lists->penalty[p];
    }
    return lists->paths == lists->room && worst < best + lists->reach ? worst : best + lists->reach;
}

/* Extends each path by both values of an information bit, whose LLR for path p is llr[p], and keeps the best results,
 * sorted by metric. On a tie, a path that follows its LLR comes first. For each new path p, bits[p] gets its bit, and
 * origin[p] gets the index of its parent path. */
INLINE void fork_paths(Lists *lists, const int32_t *llr, uint8_t *bits, uint8_t *origin) {
    const int64_t bar = bar_of(lists);
    int64_t penalty[MAX_PATHS + 1];
    uint8_t source[MAX_PATHS + 1];
    int count = 0;
    for (int other = 0; other < 2; other++)
        for (int p = 0; p < lists->paths; p++) {
            const int64_t cost = lists->penalty[p] + other * (int64_t)abs(llr[p]);
            if (cost > bar) continue;
            int at = count;
            for (; at && penalty[at - 1] > cost; at--) penalty[at] = penalty[at - 1], source[at] = source[at - 1];
            penalty[at] = cost, source[at] = 2 * p + (other ^ (llr[p] < 0));
            count += count < lists->room;
        }
    for (int p = 0; p < count; p++) lists->penalty[p] = penalty[p], origin[p] = source[p] / 2, bits[p] = source[p] % 2;
    lists->paths = count;
}

/* Decodes the node that covers the `size` inputs from `first` on. Afterwards, lists->bits has the node's codeword for
 * each surviving path p, and origin[p] is the index that the path's ancestor had before the call.
 *
 * A node needs no recursion if all its inputs are frozen, or if none is and any decision against an LLR would be
 * pruned. */
HOT void cancel(Lists *lists, size_t first, size_t size, uint8_t *origin) {
    const size_t half = size / 2, room = lists->room,
                 unfrozen = lists->free_before[first + size] - lists->free_before[first];
    const int32_t *restrict llr = lists->llr + room * size;
    uint8_t *restrict bits = lists->bits + room * size;
    int is_settled = unfrozen == 0;
    if (unfrozen == size) {
        const int64_t bar = bar_of(lists);
        is_settled = 1;
        for (int p = 0; p < lists->paths && is_settled; p++) {
            int32_t weakest = INT32_MAX;
            for (size_t j = p * size; j < (p + 1) * size; j++) weakest = abs(llr[j]) < weakest ? abs(llr[j]) : weakest;
            is_settled = lists->penalty[p] + weakest > bar;
        }
    }
    if (is_settled) {
        for (size_t j = 0, stop = lists->paths * size; j < stop; j++) bits[j] = (unfrozen > 0) & (llr[j] < 0);
        for (int p = 0; p < lists->paths; p++) {
            int64_t against = 0;
            for (size_t j = p * size; !unfrozen && j < (p + 1) * size; j++) against -= llr[j] < 0 ? llr[j] : 0;
            lists->penalty[p] += against, origin[p] = p;
        }
        return;
    }
    if (size == 1) {
        fork_paths(lists, llr, bits, origin);
        return;
    }
    int32_t *restrict child = lists->llr + room * half;
    uint8_t *restrict left = lists->left + room * half, from_left[MAX_PATHS], from_right[MAX_PATHS];
    const uint8_t *child_bits = lists->bits + room * half;
    for (size_t p = 0, paths = lists->paths; p < paths; p++)
        for (size_t j = 0; j < half; j++) {
            const int32_t a = llr[p * size + j], b = llr[p * size + half + j],
                          least = abs(a) < abs(b) ? abs(a) : abs(b);
            child[p * half + j] = (a ^ b) < 0 ? -least : least;
        }
    cancel(lists, first, half, from_left);
    memcpy(left, child_bits, lists->paths * half);
    for (size_t p = 0, paths = lists->paths; p < paths; p++) {
        const int32_t *restrict own = llr + from_left[p] * size;
        for (size_t j = 0; j < half; j++) child[p * half + j] = own[half + j] + (left[p * half + j] ? -own[j] : own[j]);
    }
    cancel(lists, first + half, half, from_right);
    for (size_t p = 0, paths = lists->paths; p < paths; p++) {
        const uint8_t *restrict own = left + from_right[p] * half, *right = child_bits + p * half;
        for (size_t j = 0; j < half; j++) bits[p * size + j] = own[j] ^ right[j], bits[p * size + half + j] = right[j];
        origin[p] = from_left[from_right[p]];
    }
}
