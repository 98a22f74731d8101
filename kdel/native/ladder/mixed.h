/* The search for the codeword behind edits of any kind. See codes/ladder/edits.py. */
#pragma once

#include "errors.h"
#include "readings.h"

#define MAX_BUDGET 100 /* so that the cost of two walks fits a byte */
#define MAX_BUDGETS 4
#define MAX_TRIES 64
#define EDIT 512

/* The words that were found, side by side. */
typedef struct {
    uint8_t *words;
    uint32_t count, limit;
} Finds;

/* For one budget. */
typedef struct {
    Bench *bench;
    const Planes *planes;
    Finds *finds;
    Course course;
    Node *root;
    int32_t work;
    uint32_t random;
} Search;

INLINE uint32_t next_byte(Search *search) { return (search->random = search->random * 1664525 + 1013904223) >> 24; }

INLINE int is_over(const Search *search) {
    return search->bench->failed || search->finds->count == search->finds->limit;
}

INLINE void put_level(Bench *bench, int level, const uint32_t *symbols) {
    for (uint32_t j = 0, count = bench->ladder->level[level].count; j < count; j++)
        bench->value[symbol_at(level, j)] = symbols[j];
}

/* Reads the doubtful symbols afresh, with noise, and lists the k with the smallest margins, the smallest first. */
INLINE void take_readings(Search *search, Node *node, uint32_t *doubtful) {
    static const uint32_t STRENGTHS[] = {1, 3, 5, 8};
    const uint32_t strength = node->tries ? STRENGTHS[next_byte(search) >> 6] : 0, k = search->bench->ladder->k;
    int32_t *costs = search->bench->useful, margins[MAX_K + 1];
    node->tries++;
    for (uint32_t doubt = 0; doubt < node->doubts; doubt++) {
        const uint32_t *values = node->values + doubt * node->diagonals;
        uint32_t best = 0;
        for (uint32_t row = 0; row < node->diagonals; row++) {
            costs[row] = node->costs[doubt * node->diagonals + row] * EDIT + strength * next_byte(search);
            if (costs[row] < costs[best]) best = row;
        }
        int32_t rival = node->broken[doubt] * EDIT + strength * next_byte(search);
        for (uint32_t row = 0; row < node->diagonals; row++)
            if (values[row] != values[best] && costs[row] < rival) rival = costs[row];
        node->symbols[node->place[doubt]] = values[best];
        uint32_t at = LESSER(doubt, k);
        for (; at && margins[at - 1] > rival - costs[best]; at--)
            margins[at] = margins[at - 1], doubtful[at] = doubtful[at - 1];
        margins[at] = rival - costs[best], doubtful[at] = node->place[doubt];
    }
}

/* Applies the repair to the node's symbols, or takes it back. */
INLINE void toggle(Node *node, const Repair *repair) {
    for (unsigned e = 0; e < repair->count; e++) node->symbols[repair->place[e]] ^= repair->change.at[e];
}

/* Whether the node's symbols are a filling that it has not had. */
INLINE int is_new(Search *search, Node *node) {
    const Ladder *ladder = search->bench->ladder;
    if (!node->seen && !(node->seen = malloc(sizeof(uint64_t) * MAX_TRIES * (ladder->k / 2 + 1))))
        return search->bench->failed = 1, 0;
    uint64_t hash = 0;
    for (uint32_t j = 0, count = ladder->level[node->level].count; j < count; j++) {
        const uint64_t mixed = ((uint64_t)j << 24 | node->symbols[j]) * 0x9E3779B97F4A7C15ull;
        hash += (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ull;
    }
    for (uint32_t i = 0; i < node->fillings; i++)
        if (node->seen[i] == hash) return 0;
    node->seen[node->fillings++] = hash;
    return 1;
}

INLINE void keep_word(Search *search) {
    const Ladder *ladder = search->bench->ladder;
    const size_t size = bytes_for(ladder->length), used = size * search->finds->count;
    uint8_t *words = realloc(search->finds->words, used + size + SLACK);
    if (!words) {
        search->bench->failed = 1;
        return;
    }
    write_symbols(ladder, search->bench->value, words + used);
    search->finds->words = words, search->finds->count++;
}

static void explore(Search *search, Node *node, uint32_t tries);

/* Step 5, for the filling that is in the node's symbols. */
HOT void try_filling(Search *search, Node *node, uint32_t tries) {
    Bench *bench = search->bench;
    if (!is_new(search, node) || (node->level == 0 && node->symbols[0] >> width_of(bench->ladder, 1))) return;
    put_level(bench, node->level, node->symbols);
    if (node->level == 0) {
        if (fits(bench, &search->course, -1)) keep_word(search);
        return;
    }
    Node *child = make_node(bench, &search->course, node->level - 1);
    if (!child) return;
    memcpy(child->above, node->symbols, sizeof(uint32_t) * bench->ladder->level[node->level].count);
    *(node->child ? &node->last_child->sibling : &node->child) = child;
    node->last_child = child;
    explore(search, child, tries);
}

/* Depth first, giving each node up to `tries` tries, those of earlier rounds included. */
static void explore(Search *search, Node *node, uint32_t tries) {
    const Ladder *ladder = search->bench->ladder;
    for (Node *child = node->child; child && !is_over(search); child = child->sibling) {
        put_level(search->bench, node->level, child->above);
        explore(search, child, tries);
    }
    while (node->tries < tries && search->work > 0 && !is_over(search)) {
        uint32_t doubtful[MAX_K + 1];
        Row sums;
        take_readings(search, node, doubtful);
        level_syndromes(ladder, node->level, node->symbols, &sums);
        for (unsigned erasures = ladder->k % 2; erasures <= ladder->k && !is_over(search); erasures += 2) {
            Repair repair;
            repair.count = erasures;
            memcpy(repair.place, doubtful, erasures * sizeof(uint32_t));
            if (!find_repair(ladder, search->planes, node->level, &sums, &repair)) continue;
            search->work--;
            toggle(node, &repair);
            try_filling(search, node, tries);
            toggle(node, &repair);
            if (2 * repair.count - erasures + 4 <= ladder->k) break;
        }
    }
}

/* Fills `finds`, for a region of `bits` bits and fences of `lead` and `tail` bits. 0 if memory ran out. */
static int search_region(const Ladder *ladder, const Planes *planes, const uint8_t *region, uint32_t bits,
                         uint32_t lead, uint32_t tail, const int *budgets, int searches, int32_t work, Finds *finds) {
    const int32_t shift = __builtin_ctz(ladder->unit), size = (lead + ladder->length + tail) >> shift;
    const int32_t text_size = bits >> shift, starts = lead + tail && text_size > size ? text_size - size + 1 : 1;
    const size_t width = starts + 2 * MAX_BUDGET + 2, room = 2 * MAX_BUDGET + SLACK;
    Bench bench = {.ladder = ladder, .lead = lead, .tail = tail};
    Search search[MAX_BUDGETS] = {{0}};
    uint8_t *text = calloc(bytes_for(bits) + 2 * room, 1);
    Probe *probe = malloc(sizeof(Probe) * (ladder->symbols + (lead + tail) / FENCE_PROBE + 2));
    bench.value = malloc(sizeof(uint32_t) * (2 * ladder->symbols + 1 + width));
    bench.forward = malloc(sizeof(Reach) * width * (MAX_BUDGET + 1) * 2);
    bench.failed = !text || !probe || !bench.value || !bench.forward;
    if (!bench.failed) {
        memcpy(text + room, region, bytes_for(bits));
        if (bits % 8) text[room + bits / 8] &= 0xFF00 >> bits % 8;
        bench.backward = bench.forward + width * (MAX_BUDGET + 1);
        bench.best = bench.value + ladder->symbols + 1, bench.useful = (int32_t *)bench.best + ladder->symbols;
        for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++)
            bench.value[j << ladder->coded] = ladder->marker[j];
    }
    for (uint32_t tries = 1; tries <= MAX_TRIES; tries *= 4)
        for (int i = 0; i < searches && !bench.failed && finds->count < finds->limit; i++) {
            if (tries == 1 && text_size + budgets[i] >= size) {
                const Course course = {
                    text + room, probe, 0, size, text_size, shift, starts, budgets[i], starts + 2 * budgets[i] + 2};
                search[i] = (Search){&bench, planes, finds, course, NULL, work, 0};
                search[i].root = make_node(&bench, &search[i].course, ladder->coded - 1);
            }
            if (search[i].root) explore(&search[i], search[i].root, tries);
        }
    for (int i = 0; i < searches; i++) free_nodes(search[i].root);
    free(text), free(probe), free(bench.value), free(bench.forward), free(bench.rows);
    return !bench.failed;
}
