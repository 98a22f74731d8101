/* Steps 1 to 3 of codes/ladder/edits.py: how a level can be read, once the levels above it are known. */
#pragma once

#include "walk.h"

#define MAX_DOUBTS (4 * MAX_K + 8)

/* A word that is filled in above `level`. One block of memory holds it and its arrays. */
typedef struct Node {
    int level;
    uint32_t tries, doubts, diagonals, fillings;
    struct Node *child, *last_child, *sibling;
    uint64_t *seen;         /* a hash of each of its fillings */
    uint32_t *above;        /* the filling of level + 1 that led here */
    uint32_t *symbols;      /* the cheapest reading */
    uint32_t *place;        /* by doubt */
    uint32_t *values;       /* by doubt and diagonal */
    uint8_t *costs, *broken; /* the same, and by doubt */
} Node;

/* What the searches for all budgets share. Only one is at work at a time. */
typedef struct {
    const Ladder *ladder;
    uint32_t lead, tail; /* bits of the fences */
    uint32_t *value;     /* by symbol: the word on the way from the root to the node at work */
    Reach *forward, *backward;
    int32_t *useful;
    uint8_t *rows; /* three rows of a byte for each symbol of a level, and then `left` and `right` for each diagonal */
    size_t rows_size;
    uint32_t *best;
    int failed; /* memory ran out */
} Bench;

/* Whether the symbols above the level, and the fences, fit the text within the budget. Leaves the walk from the left.
 */
INLINE int fits(Bench *bench, Course *course, int level) {
    set_probes(course, bench->ladder, bench->value, level, bench->lead, bench->tail);
    walk_forward(course, bench->forward);
    for (int32_t start = 0; start < course->starts; start++)
        if (reached(course, bench->forward, course->budget, course->text_size - course->size - start) == course->size)
            return 1;
    return 0;
}

/* The diagonals on which the two walks meet within the budget, or with one edit more. */
INLINE uint32_t find_useful(Bench *bench, const Course *course) {
    const int32_t budget = course->budget, slack = course->text_size - course->size;
    uint32_t count = 0;
    for (int32_t d = -budget; d < course->starts + budget; d++)
        for (int32_t e = 0; e <= budget; e++) {
            const int32_t a = reached(course, bench->forward, e, d);
            const int32_t b = reached(course, bench->backward, e ? budget + 1 - e : budget, slack - d);
            if (a < 0 || b < 0 || a + b < course->size) continue;
            bench->useful[count++] = d;
            break;
        }
    return count;
}

/* How many of the level's symbols begin (`side` 0) or end (`side` 1) at or before that unit of the pattern. */
INLINE uint32_t symbols_up_to(const Bench *bench, const Course *course, int level, int side, int32_t unit) {
    const int64_t bit = (int64_t)unit * (1 << course->shift) - bench->lead;
    uint32_t low = 0, high = bench->ladder->level[level].count;
    while (low < high) {
        const uint32_t middle = (low + high) / 2;
        if (bench->ladder->start[symbol_at(level, middle) + side] <= bit) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* For each symbol, the edits with which the two walks reach its two sides on diagonal d. */
INLINE void fill_edits(Bench *bench, const Course *course, int level, int32_t d, uint8_t *left, uint8_t *right) {
    const uint32_t count = bench->ladder->level[level].count;
    uint32_t done = 0, undone = count;
    int32_t before = -1, after = -1;
    for (int32_t e = 0; e <= course->budget; e++) {
        const int32_t a = reached(course, bench->forward, e, d);
        const int32_t b = reached(course, bench->backward, e, course->text_size - course->size - d);
        const uint32_t up_to = a > before ? symbols_up_to(bench, course, level, 0, a) : done;
        const uint32_t from = b > after ? symbols_up_to(bench, course, level, 1, course->size - b - 1) : undone;
        if (up_to > done) memset(left + done, e, up_to - done);
        if (undone > from) memset(right + from, e, undone - from);
        done = up_to, undone = from, before = a, after = b;
    }
    memset(left + done, course->budget + 1, count - done);
    memset(right, course->budget + 1, undone);
}

#define LESSER(a, b) ((a) < (b) ? (a) : (b))

/* By symbol: the least cost, its diagonal, and the cost of a broken symbol. `margin` is 128 more than the margin. */
HOT void rank_readings(uint32_t count, uint32_t diagonals, const int32_t *useful, const uint8_t *restrict edits,
                       uint32_t *restrict best, uint8_t *restrict least, uint8_t *restrict broken,
                       uint8_t *restrict margin) {
    memset(least, 250, count), memset(broken, 250, count), memset(margin, 250, count);
    for (uint32_t row = 0; row < diagonals; row++) {
        const uint8_t *left = edits + (size_t)2 * row * count, *right = left + count;
        for (size_t j = 0; j < count; j++) {
            const uint8_t cost = left[j] + right[j], dearer = cost < least[j] ? least[j] : cost;
            margin[j] = LESSER(margin[j], dearer);
            best[j] = cost < least[j] ? row : best[j];
            least[j] = LESSER(least[j], cost);
        }
        if (!row || useful[row - 1] + 1 != useful[row]) continue;
        const uint8_t *left_before = left - 2 * (size_t)count, *right_before = left - count;
        for (size_t j = 0; j < count; j++) {
            const uint8_t up = left[j] + right_before[j] + 1, down = left_before[j] + right[j] + 1,
                          either = LESSER(up, down);
            broken[j] = LESSER(broken[j], either);
        }
    }
    for (size_t j = 0; j < count; j++) {
        const uint8_t flipped = least[j] + 2;
        broken[j] = LESSER(broken[j], flipped);
        margin[j] = LESSER(margin[j], broken[j]) - least[j] + 128;
    }
}

INLINE uint32_t read_on(const Bench *bench, const Course *course, int level, uint32_t j, int32_t d) {
    const uint32_t i = symbol_at(level, j);
    const ptrdiff_t position = (ptrdiff_t)bench->lead + bench->ladder->start[i] + (ptrdiff_t)d * (1 << course->shift);
    return text_bits(course, position, width_of(bench->ladder, i));
}

static Node *blank_node(uint32_t above, uint32_t count, uint32_t doubts, uint32_t diagonals) {
    const size_t cells = (size_t)doubts * diagonals;
    Node *node = malloc(sizeof(Node) + sizeof(uint32_t) * (above + count + doubts + cells) + cells + doubts);
    if (!node) return NULL;
    *node = (Node){.doubts = doubts, .diagonals = diagonals, .above = (uint32_t *)(node + 1)};
    node->symbols = node->above + above, node->place = node->symbols + count, node->values = node->place + doubts;
    node->costs = (uint8_t *)(node->values + cells), node->broken = node->costs + cells;
    return node;
}

/* The node for the word in bench->value, or NULL if it does not fit. */
HOT Node *make_node(Bench *bench, Course *course, int level) {
    if (!fits(bench, course, level)) return NULL;
    walk_backward(course, bench->backward);
    const Ladder *ladder = bench->ladder;
    const uint32_t count = ladder->level[level].count, diagonals = find_useful(bench, course);
    const uint32_t doubts = LESSER(count, 4 * ladder->k + 8), above = ladder->level[level + 1].count;
    const size_t size = (size_t)count * (3 + 2 * diagonals);
    if (!diagonals) return NULL;
    if (size > bench->rows_size) free(bench->rows), bench->rows = malloc(bench->rows_size = size);
    Node *node = bench->rows ? blank_node(above, count, doubts, diagonals) : NULL;
    if (!node) return bench->failed = 1, NULL;
    node->level = level;
    uint8_t *least = bench->rows, *broken = least + count, *margin = broken + count, *edits = margin + count;
    for (size_t row = 0; row < diagonals; row++)
        fill_edits(bench, course, level, bench->useful[row], edits + 2 * row * count, edits + (2 * row + 1) * count);
    rank_readings(count, diagonals, bench->useful, edits, bench->best, least, broken, margin);
    for (uint32_t j = 0; j < count; j++)
        node->symbols[j] = read_on(bench, course, level, j, bench->useful[bench->best[j]]);
    uint8_t smallest = 255;
    for (uint32_t j = 0; j < count; j++) smallest = LESSER(smallest, margin[j]);
    for (uint32_t doubt = 0, wanted = smallest; doubt < doubts; wanted++)
        for (uint8_t *at = margin; doubt < doubts && (at = memchr(at, wanted, margin + count - at)); at++, doubt++) {
            const uint32_t j = node->place[doubt] = at - margin;
            node->broken[doubt] = broken[j];
            for (size_t row = 0; row < diagonals; row++) {
                node->values[doubt * diagonals + row] = read_on(bench, course, level, j, bench->useful[row]);
                node->costs[doubt * diagonals + row] = edits[2 * row * count + j] + edits[(2 * row + 1) * count + j];
            }
        }
    return node;
}

static void free_nodes(Node *node) {
    for (Node *next; node; node = next) {
        next = node->sibling;
        free_nodes(node->child);
        free(node->seen);
        free(node);
    }
}
