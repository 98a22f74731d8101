/* Aligns the known symbols of a word with a text, from either end: `fronts` of codes/align.py, for a pattern that is
 * mostly unknown. Positions and sizes are in units. */
#pragma once

#include <stddef.h>

#include "layout.h"

/* Some bits of the pattern that are known: `width` bits, from the bit `at` on. */
typedef struct {
    uint32_t at, width, value;
} Probe;

/* How far a diagonal gets, and how many probes lie wholly behind that. `at` is -1 if no walk comes here. */
typedef struct {
    int32_t at, passed;
} Reach;

typedef struct {
    const uint8_t *text; /* with zeros on both sides, as far as any diagonal can look */
    Probe *probe;
    int32_t probes, size, text_size, shift; /* a unit has 1 << shift bits */
    int32_t starts, budget, width;          /* a front has `width` diagonals, from -budget - 1 on */
} Course;

#define FENCE_PROBE 24 /* bits, and a multiple of every unit */

/* Makes the course's probes the symbols above the level, between guard bits of `lead` ones and `tail` zeros. */
INLINE void set_probes(Course *course, const Ladder *ladder, const uint32_t *value, int level, uint32_t lead,
                       uint32_t tail) {
    const uint32_t step = 1 << (level + 1), symbols = ladder->symbols, *start = ladder->start;
    Probe *restrict probe = course->probe;
    for (uint32_t at = 0; at < lead; at += FENCE_PROBE) {
        const uint32_t width = lead - at < FENCE_PROBE ? lead - at : FENCE_PROBE;
        *probe++ = (Probe){at, width, (1u << width) - 1};
    }
    for (size_t i = step; i <= symbols; i += step) *probe++ = (Probe){lead + start[i], start[i + 1] - start[i], value[i]};
    for (uint32_t at = 0; at < tail; at += FENCE_PROBE)
        *probe++ = (Probe){lead + ladder->length + at, tail - at < FENCE_PROBE ? tail - at : FENCE_PROBE, 0};
    course->probes = probe - course->probe;
}

INLINE Reach *front_of(const Course *course, Reach *walk, int32_t edits) {
    return walk + edits * course->width + course->budget + 1;
}

INLINE uint64_t text_bits(const Course *course, ptrdiff_t position, unsigned width) {
    return get_bits(course->text + (position >> 3), position & 7, width);
}

/* Up to the next known unit that differs. Backwards, positions and diagonals count from the ends. */
INLINE Reach slide(const Course *course, int backward, int32_t d, Reach from) {
    const int32_t shift = course->shift, size = course->size;
    const int32_t last = course->text_size - d < size ? course->text_size - d : size;
    const ptrdiff_t offset = (ptrdiff_t)(backward ? course->text_size - size - d : d) * (1 << shift);
    for (int32_t i = from.passed; i < course->probes; i++) {
        const Probe probe = course->probe[backward ? course->probes - 1 - i : i];
        uint32_t wrong = text_bits(course, probe.at + offset, probe.width) ^ probe.value;
        if (!wrong) continue;
        const int32_t begin = backward ? (size << shift) - probe.at - probe.width : probe.at;
        int32_t behind = (from.at << shift) - begin; /* bits of the probe that the walk has passed */
        if (behind >= (int32_t)probe.width) continue;
        if (behind < 0) behind = 0;
        wrong = backward ? wrong >> behind : wrong << (32 - probe.width + behind);
        if (!wrong) continue;
        const int32_t at = (begin + behind + (backward ? __builtin_ctz(wrong) : __builtin_clz(wrong))) >> shift;
        if (at < last) return (Reach){at, i};
        break;
    }
    return (Reach){last, course->probes};
}

/* The fronts after 0 to `budget` edits. */
INLINE void walk_course(const Course *course, int backward, Reach *walk) {
    memset(walk, 0xFF, sizeof(Reach) * course->width * (course->budget + 1));
    Reach *front = front_of(course, walk, 0);
    for (int32_t d = 0; d < course->starts; d++) front[d] = slide(course, backward, d, (Reach){0, 0});
    for (int32_t edits = 1; edits <= course->budget; edits++, front += course->width) {
        const int32_t low = edits < course->size ? -edits : -course->size;
        const int32_t high =
            course->starts - 1 + edits < course->text_size ? course->starts - 1 + edits : course->text_size;
        for (int32_t d = low; d <= high; d++) {
            Reach from = front[d - 1];
            if (front[d + 1].at >= 0 && front[d + 1].at >= from.at)
                from = (Reach){front[d + 1].at + 1, front[d + 1].passed};
            front[course->width + d] = from.at > front[d].at ? slide(course, backward, d, from) : front[d];
        }
    }
}

HOT void walk_forward(const Course *course, Reach *walk) { walk_course(course, 0, walk); }
HOT void walk_backward(const Course *course, Reach *walk) { walk_course(course, 1, walk); }

/* For any diagonal, also one that no front holds. */
INLINE int32_t reached(const Course *course, Reach *walk, int32_t edits, int32_t d) {
    return d < -course->budget || d >= course->starts + course->budget ? -1 : front_of(course, walk, edits)[d].at;
}
