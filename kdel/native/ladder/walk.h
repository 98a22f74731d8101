/* Aligns the known parts of a codeword with a received word, starting from either end. The Python reference is `fronts`
 * in kdel/codes/align.py; this version is specialised for a pattern that is mostly unknown.
 *
 * The pattern is what was sent, including any guard bits, and the text is what was received. Unknown parts of the
 * pattern match anything. Diagonal d pairs unit i of the pattern with unit i + d of the text. A front holds, for each
 * diagonal, how far into the pattern an alignment gets with a given number of edits (insertions and deletions). A walk
 * is the array of fronts for 0, 1, 2 and more edits. Positions and sizes are in units unless a comment says bits. */
#pragma once

#include <stddef.h>

#include "layout.h"

/* A known part of the pattern: the `width` bits from bit `at` on are `value`. */
typedef struct {
    uint32_t at, width, value;
} Probe;

/* One entry of a front. `at` is the number of units of the pattern that can be aligned on the diagonal, or -1 if the
 * diagonal cannot be reached. `passed` is the number of probes that need no more checking from there. */
typedef struct {
    int32_t at, passed;
} Reach;

/* An alignment problem: the known parts of a pattern, a text, and a limit on the edits. */
typedef struct {
    const uint8_t *text; /* padded with zeros on both sides, as far as any diagonal can reach */
    Probe *probe; /* the known parts of the pattern, from left to right */
    /* The number of probes, and the lengths of the pattern and the text. A unit has 1 << shift bits. */
    int32_t probes, size, text_size, shift;
    /* The pattern may begin at any of the text's first `starts` units, and `budget` is the most edits allowed. A front
     * has `width` entries, of which the first is for diagonal -budget - 1. */
    int32_t starts, budget, width;
} Task;

#define GUARD_PROBE_BITS 24 /* guard bits are split into probes of this size, a multiple of every unit */

/* Sets the task's probes to `lead` guard bits of ones, the symbols above `level`, and `tail` guard bits of zeros.
 * value[i] is the value of symbol i. Level -1 makes every symbol a probe. */
INLINE void set_probes(Task *task, const Ladder *ladder, const uint32_t *value, int level, uint32_t lead,
                       uint32_t tail) {
    const uint32_t step = 1 << (level + 1), symbols = ladder->symbols, *start = ladder->start;
    Probe *restrict probe = task->probe;
    for (uint32_t at = 0; at < lead; at += GUARD_PROBE_BITS) {
        const uint32_t width = lead - at < GUARD_PROBE_BITS ? lead - at : GUARD_PROBE_BITS;
        *probe++ = (Probe){at, width, (1u << width) - 1};
    }
    for (size_t i = step; i <= symbols; i += step)
        *probe++ = (Probe){lead + start[i], start[i + 1] - start[i], value[i]};
    for (uint32_t at = 0; at < tail; at += GUARD_PROBE_BITS)
        *probe++ = (Probe){lead + ladder->length + at, tail - at < GUARD_PROBE_BITS ? tail - at : GUARD_PROBE_BITS, 0};
    task->probes = probe - task->probe;
}

/* Returns the walk's front for `edits` edits, as a pointer that can be indexed by diagonal, including negative ones. */
INLINE Reach *front_of(const Task *task, Reach *walk, int32_t edits) {
    return walk + edits * task->width + task->budget + 1;
}

/* Returns the `width` bits of the text from bit `position` on. The position may be negative, inside the padding. */
INLINE uint64_t text_bits(const Task *task, ptrdiff_t position, unsigned width) {
    return get_bits(task->text + (position >> 3), position & 7, width);
}

/* Advances from `from` along diagonal d without edits, and returns where it stops: at the first known unit that differs
 * from the text, or at the end of the pattern or the text. If `backward` is set, positions and diagonals count from the
 * ends of the pattern and the text. */
INLINE Reach slide(const Task *task, int backward, int32_t d, Reach from) {
    const int32_t shift = task->shift, size = task->size;
    const int32_t last = task->text_size - d < size ? task->text_size - d : size;
    const ptrdiff_t offset = (ptrdiff_t)(backward ? task->text_size - size - d : d) * (1 << shift);
    for (int32_t i = from.passed; i < task->probes; i++) {
        const Probe probe = task->probe[backward ? task->probes - 1 - i : i];
        uint32_t wrong = text_bits(task, probe.at + offset, probe.width) ^ probe.value;
        if (!wrong) continue;
        const int32_t begin = backward ? (size << shift) - probe.at - probe.width : probe.at;
        int32_t behind = (from.at << shift) - begin; /* the bits of this probe that lie before `from` */
        if (behind >= (int32_t)probe.width) continue;
        if (behind < 0) behind = 0;
        wrong = backward ? wrong >> behind : wrong << (32 - probe.width + behind);
        if (!wrong) continue;
        const int32_t at = (begin + behind + (backward ? __builtin_ctz(wrong) : __builtin_clz(wrong))) >> shift;
        if (at < last) return (Reach){at, i};
        break;
    }
    return (Reach){last, task->probes};
}

/* Computes the fronts for 0 to `budget` edits into `walk`, which must have room for (budget + 1) * width entries. */
INLINE void walk_task(const Task *task, int backward, Reach *walk) {
    memset(walk, 0xFF, sizeof(Reach) * task->width * (task->budget + 1));
    Reach *front = front_of(task, walk, 0);
    for (int32_t d = 0; d < task->starts; d++) front[d] = slide(task, backward, d, (Reach){0, 0});
    for (int32_t edits = 1; edits <= task->budget; edits++, front += task->width) {
        const int32_t low = edits < task->size ? -edits : -task->size;
        const int32_t high = task->starts - 1 + edits < task->text_size ? task->starts - 1 + edits : task->text_size;
        for (int32_t d = low; d <= high; d++) {
            Reach from = front[d - 1];
            if (front[d + 1].at >= 0 && front[d + 1].at >= from.at)
                from = (Reach){front[d + 1].at + 1, front[d + 1].passed};
            front[task->width + d] = from.at > front[d].at ? slide(task, backward, d, from) : front[d];
        }
    }
}

HOT void walk_forward(const Task *task, Reach *walk) { walk_task(task, 0, walk); }
HOT void walk_backward(const Task *task, Reach *walk) { walk_task(task, 1, walk); }

/* Returns how many units of the pattern the walk aligns on diagonal d with at most `edits` edits, or -1 if it does not
 * reach that diagonal. d may lie outside the fronts. */
INLINE int32_t reached(const Task *task, Reach *walk, int32_t edits, int32_t d) {
    return d < -task->budget || d >= task->starts + task->budget ? -1 : front_of(task, walk, edits)[d].at;
}
