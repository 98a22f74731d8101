/* Steps 1 to 3 of the best-effort search in mixed.h: finds the ways in which a level's symbols can be read from the
 * received word, once the levels above it are known. The Python reference is `_Search._make_node` in
 * kdel/codes/ladder/edits.py. walk.h defines the pattern, the text, diagonals and walks.
 *
 * A reading of a symbol is its value on one diagonal. The cost of a reading is the number of edits that the forward and
 * backward walks need to reach the symbol on that diagonal. A symbol is broken if an edit lies inside it, so that no
 * reading is right. Its margin is how much more its second-best explanation costs than its cheapest reading, and the
 * 4k + 8 symbols with the smallest margins are called doubtful. */
#pragma once

#include "walk.h"

/* A node of the search tree: a word whose levels above `level` are decoded, with the readings of `level`. The node and
 * its arrays, except `seen`, are one block of memory. */
typedef struct Node {
    int level;
    /* The numbers of tries made, doubtful symbols, viable diagonals and solutions found. */
    uint32_t tries, doubtful_count, diagonals, solutions;
    struct Node *child, *last_child, *sibling;
    uint64_t *seen; /* a hash of each solution (Reed-Solomon codeword) found for this level */
    uint32_t *above; /* the solution of level + 1 that led to this node */
    uint32_t *symbols; /* the chosen reading of each symbol of the level, at first the cheapest */
    uint32_t *position; /* the index in the level of each doubtful symbol */
    uint32_t *values; /* the readings: a row for each doubtful symbol, a column for each viable diagonal */
    uint8_t *costs, *broken; /* the cost of each entry of `values`, and of each doubtful symbol being broken */
} Node;

/* The working memory that the searches for all budgets share. Only one search runs at a time. */
typedef struct {
    const Ladder *ladder;
    uint32_t lead, tail; /* the numbers of guard bits before and after the codeword */
    uint32_t *value; /* by symbol number, the levels decoded on the path from the root to the current node */
    Reach *forward, *backward; /* the two walks */
    int32_t *viable; /* the diagonals that find_viable found, in ascending order */
    /* Rows of one byte per symbol of a level: `least`, `broken` and `margin` (see rank_readings), and then `left` and
     * `right` (see fill_edits) for each viable diagonal. */
    uint8_t *rows;
    size_t rows_size;
    uint32_t *best; /* for each symbol of a level, the index into `viable` of its cheapest reading */
    int failed; /* set if memory ran out */
} Shared;

/* Returns whether the guard bits and the symbols above `level` in shared->value can be aligned with the text within the
 * budget. Level -1 stands for the whole codeword. It sets the task's probes, and leaves the walk in shared->forward. */
INLINE int fits(Shared *shared, Task *task, int level) {
    set_probes(task, shared->ladder, shared->value, level, shared->lead, shared->tail);
    walk_forward(task, shared->forward);
    for (int32_t start = 0; start < task->starts; start++)
        if (reached(task, shared->forward, task->budget, task->text_size - task->size - start) == task->size)
            return 1;
    return 0;
}

/* Finds the viable diagonals, on which the forward and backward walks meet with at most budget + 1 edits in all. Writes
 * them to shared->viable, and returns their number. Both walks must have been made. */
INLINE uint32_t find_viable(Shared *shared, const Task *task) {
    const int32_t budget = task->budget, slack = task->text_size - task->size;
    uint32_t count = 0;
    for (int32_t d = -budget; d < task->starts + budget; d++)
        for (int32_t e = 0; e <= budget; e++) {
            const int32_t a = reached(task, shared->forward, e, d);
            const int32_t b = reached(task, shared->backward, e ? budget + 1 - e : budget, slack - d);
            if (a < 0 || b < 0 || a + b < task->size) continue;
            shared->viable[count++] = d;
            break;
        }
    return count;
}

/* Returns how many of the level's symbols begin (`side` 0) or end (`side` 1) at or before position `unit` of the
 * pattern. */
INLINE uint32_t symbols_up_to(const Shared *shared, const Task *task, int level, int side, int32_t unit) {
    const int64_t bit = (int64_t)unit * (1 << task->shift) - shared->lead;
    uint32_t low = 0, high = shared->ladder->level[level].count;
    while (low < high) {
        const uint32_t middle = (low + high) / 2;
        if (shared->ladder->start[symbol_at(level, middle) + side] <= bit) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* For each symbol j of the level, sets left[j] to the edits with which the forward walk reaches its start on diagonal
 * d, and right[j] to the edits with which the backward walk reaches its end. A walk that never gets there counts as
 * budget + 1 edits. */
INLINE void fill_edits(Shared *shared, const Task *task, int level, int32_t d, uint8_t *left, uint8_t *right) {
    const uint32_t count = shared->ladder->level[level].count;
    uint32_t done = 0, undone = count;
    int32_t before = -1, after = -1;
    for (int32_t e = 0; e <= task->budget; e++) {
        const int32_t a = reached(task, shared->forward, e, d);
        const int32_t b = reached(task, shared->backward, e, task->text_size - task->size - d);
        const uint32_t up_to = a > before ? symbols_up_to(shared, task, level, 0, a) : done;
        const uint32_t from = b > after ? symbols_up_to(shared, task, level, 1, task->size - b - 1) : undone;
        if (up_to > done) memset(left + done, e, up_to - done);
        if (undone > from) memset(right + from, e, undone - from);
        done = up_to, undone = from, before = a, after = b;
    }
    memset(left + done, task->budget + 1, count - done);
    memset(right, task->budget + 1, undone);
}

#define LESSER(a, b) ((a) < (b) ? (a) : (b))

/* Compares the readings of `count` symbols. `edits` holds the rows `left` and `right` from fill_edits for each of the
 * `diagonals` diagonals in `viable`.
 *
 * For each symbol j, it sets least[j] to the cost of the cheapest reading, best[j] to that reading's index into
 * `viable`, broken[j] to the cost of the symbol being broken, and margin[j] to the margin plus 128, as a margin can be
 * negative. The initial cost 250 stands for infinity. */
HOT void rank_readings(uint32_t count, uint32_t diagonals, const int32_t *viable, const uint8_t *restrict edits,
                       uint32_t *restrict best, uint8_t *restrict least, uint8_t *restrict broken,
                       uint8_t *restrict margin) {
    memset(least, 250, count), memset(broken, 250, count), memset(margin, 250, count);
    for (uint32_t row = 0; row < diagonals; row++) {
        const uint8_t *left = edits + (size_t)2 * row * count, *right = left + count;
        for (size_t j = 0; j < count; j++) {
            const uint8_t cost = left[j] + right[j], higher = cost < least[j] ? least[j] : cost;
            margin[j] = LESSER(margin[j], higher);
            best[j] = cost < least[j] ? row : best[j];
            least[j] = LESSER(least[j], cost);
        }
        if (!row || viable[row - 1] + 1 != viable[row]) continue;
        /* One edit inside a symbol joins the two walks on neighbouring diagonals. */
        const uint8_t *left_before = left - 2 * (size_t)count, *right_before = left - count;
        for (size_t j = 0; j < count; j++) {
            const uint8_t up = left[j] + right_before[j] + 1, down = left_before[j] + right[j] + 1,
                          either = LESSER(up, down);
            broken[j] = LESSER(broken[j], either);
        }
    }
    for (size_t j = 0; j < count; j++) {
        const uint8_t flipped = least[j] + 2; /* a flip is two edits on one diagonal */
        broken[j] = LESSER(broken[j], flipped);
        margin[j] = LESSER(margin[j], broken[j]) - least[j] + 128;
    }
}

/* Returns the reading of symbol j of the level on diagonal d. */
INLINE uint32_t read_on(const Shared *shared, const Task *task, int level, uint32_t j, int32_t d) {
    const uint32_t i = symbol_at(level, j);
    const ptrdiff_t position = (ptrdiff_t)shared->lead + shared->ladder->start[i] + (ptrdiff_t)d * (1 << task->shift);
    return text_bits(task, position, width_of(shared->ladder, i));
}

/* Allocates a node for a level of `count` symbols, below a level of `above` symbols. Its arrays are not initialised.
 * Returns NULL if memory runs out. */
static Node *blank_node(uint32_t above, uint32_t count, uint32_t doubtful_count, uint32_t diagonals) {
    const size_t cells = (size_t)doubtful_count * diagonals;
    Node *node =
        malloc(sizeof(Node) + sizeof(uint32_t) * (above + count + doubtful_count + cells) + cells + doubtful_count);
    if (!node) return NULL;
    *node = (Node){.doubtful_count = doubtful_count, .diagonals = diagonals, .above = (uint32_t *)(node + 1)};
    node->symbols = node->above + above, node->position = node->symbols + count,
        node->values = node->position + doubtful_count;
    node->costs = (uint8_t *)(node->values + cells), node->broken = node->costs + cells;
    return node;
}

/* Returns a new node for `level`, given the higher levels in shared->value. The caller fills node->above. Returns NULL
 * if those levels cannot be aligned within the budget, or if memory runs out, which also sets shared->failed. */
HOT Node *make_node(Shared *shared, Task *task, int level) {
    if (!fits(shared, task, level)) return NULL;
    walk_backward(task, shared->backward);
    const Ladder *ladder = shared->ladder;
    const uint32_t count = ladder->level[level].count, diagonals = find_viable(shared, task);
    const uint32_t doubtful_count = LESSER(count, 4 * ladder->k + 8), above = ladder->level[level + 1].count;
    const size_t size = (size_t)count * (3 + 2 * diagonals);
    if (!diagonals) return NULL;
    if (size > shared->rows_size) free(shared->rows), shared->rows = malloc(shared->rows_size = size);
    Node *node = shared->rows ? blank_node(above, count, doubtful_count, diagonals) : NULL;
    if (!node) return shared->failed = 1, NULL;
    node->level = level;
    uint8_t *least = shared->rows, *broken = least + count, *margin = broken + count, *edits = margin + count;
    for (size_t row = 0; row < diagonals; row++)
        fill_edits(shared, task, level, shared->viable[row], edits + 2 * row * count, edits + (2 * row + 1) * count);
    rank_readings(count, diagonals, shared->viable, edits, shared->best, least, broken, margin);
    for (uint32_t j = 0; j < count; j++)
        node->symbols[j] = read_on(shared, task, level, j, shared->viable[shared->best[j]]);
    /* Collect the doubtful symbols in ascending order of margin, and from left to right among equal margins. */
    uint8_t smallest = 255;
    for (uint32_t j = 0; j < count; j++) smallest = LESSER(smallest, margin[j]);
    for (uint32_t doubt = 0, wanted = smallest; doubt < doubtful_count; wanted++)
        for (uint8_t *at = margin; doubt < doubtful_count && (at = memchr(at, wanted, margin + count - at));
             at++, doubt++) {
            const uint32_t j = node->position[doubt] = at - margin;
            node->broken[doubt] = broken[j];
            for (size_t row = 0; row < diagonals; row++) {
                node->values[doubt * diagonals + row] = read_on(shared, task, level, j, shared->viable[row]);
                node->costs[doubt * diagonals + row] = edits[2 * row * count + j] + edits[(2 * row + 1) * count + j];
            }
        }
    return node;
}

/* Frees `node`, its later siblings and all their descendants. `node` may be NULL. */
static void free_nodes(Node *node) {
    for (Node *next; node; node = next) {
        next = node->sibling;
        free_nodes(node->child);
        free(node->seen);
        free(node);
    }
}
