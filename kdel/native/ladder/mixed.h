/* The ladder's best-effort search for a codeword after any mix of insertions, deletions and flips. It guarantees
 * nothing; the proved decoder is in edits.h. The Python reference is `candidates` in kdel/codes/ladder/edits.py, whose
 * module docstring lists the five steps.
 *
 * The search goes depth first through the coded levels. readings.h makes a node for each level that it reaches, and
 * defines readings, costs and margins. A try on a node erases the symbols with the smallest margins and runs
 * Reed-Solomon decoding. Each result is a solution of that level, and becomes a child node if it can be aligned with
 * the received word within the budget, which is the number of edits allowed. Later tries add noise to the costs. */
#pragma once

#include "errors.h"
#include "readings.h"

#define MAX_BUDGET 100 /* the largest budget, chosen so that the cost of a reading fits a byte */
#define MAX_BUDGETS 4 /* the most budgets, and so searches, in one call */
#define MAX_TRIES 64 /* the most tries on one node */
#define EDIT_COST 512 /* the cost of one edit on the finer scale on which noise is added */

/* The `count` codewords found so far, stored one after another in `words`. The search stops when there are `limit`. */
typedef struct {
    uint8_t *words;
    uint32_t count, limit;
} Results;

/* The state of the search for one budget, which is kept from round to round. */
typedef struct {
    Shared *shared;
    const Planes *planes;
    Results *results;
    Task task;
    Node *root;
    int32_t work; /* the successful Reed-Solomon decodings that are left; at 0, no new try begins */
    uint32_t random; /* the state of the generator of noise */
} Search;

/* Returns the next byte of noise, from the same linear congruential generator that the Python reference uses. */
INLINE uint32_t next_byte(Search *search) { return (search->random = search->random * 1664525 + 1013904223) >> 24; }

/* Returns whether the search must stop, because memory ran out or enough codewords have been found. */
INLINE int is_over(const Search *search) {
    return search->shared->failed || search->results->count == search->results->limit;
}

/* Stores the symbols of one level in shared->value, the codeword that is being built. */
INLINE void put_level(Shared *shared, int level, const uint32_t *symbols) {
    for (uint32_t j = 0, count = shared->ladder->level[level].count; j < count; j++)
        shared->value[symbol_at(level, j)] = symbols[j];
}

/* Begins a try: picks the cheapest reading of each of the node's doubtful symbols, and stores it in node->symbols.
 * Every try but the first adds noise to the costs. Writes the indices of the k symbols with the smallest margins,
 * smallest first, to `doubtful`, which needs room for k + 1. */
INLINE void take_readings(Search *search, Node *node, uint32_t *doubtful) {
    static const uint32_t NOISE_STRENGTHS[] = {1, 3, 5, 8};
    const uint32_t strength = node->tries ? NOISE_STRENGTHS[next_byte(search) >> 6] : 0, k = search->shared->ladder->k;
    /* The array `viable` is needed only while a node is made, so it serves as working memory here. */
    int32_t *costs = search->shared->viable, margins[MAX_K + 1];
    node->tries++;
    for (uint32_t doubt = 0; doubt < node->doubtful_count; doubt++) {
        const uint32_t *values = node->values + doubt * node->diagonals;
        uint32_t best = 0;
        for (uint32_t row = 0; row < node->diagonals; row++) {
            costs[row] = node->costs[doubt * node->diagonals + row] * EDIT_COST + strength * next_byte(search);
            if (costs[row] < costs[best]) best = row;
        }
        int32_t runner_up = node->broken[doubt] * EDIT_COST + strength * next_byte(search);
        for (uint32_t row = 0; row < node->diagonals; row++)
            if (values[row] != values[best] && costs[row] < runner_up) runner_up = costs[row];
        node->symbols[node->position[doubt]] = values[best];
        uint32_t at = LESSER(doubt, k);
        for (; at && margins[at - 1] > runner_up - costs[best]; at--)
            margins[at] = margins[at - 1], doubtful[at] = doubtful[at - 1];
        margins[at] = runner_up - costs[best], doubtful[at] = node->position[doubt];
    }
}

/* XORs the corrections of `repair` onto the node's symbols. A second call undoes the first. */
INLINE void toggle_repair(Node *node, const Repair *repair) {
    for (unsigned e = 0; e < repair->count; e++) node->symbols[repair->position[e]] ^= repair->change.at[e];
}

/* Returns whether node->symbols is a solution that the node has not had before, and remembers it. Solutions are
 * compared by a 64-bit hash. Returns 0, and sets `failed`, if memory runs out. */
INLINE int is_new(Search *search, Node *node) {
    const Ladder *ladder = search->shared->ladder;
    if (!node->seen && !(node->seen = malloc(sizeof(uint64_t) * MAX_TRIES * (ladder->k / 2 + 1))))
        return search->shared->failed = 1, 0;
    uint64_t hash = 0;
    for (uint32_t j = 0, count = ladder->level[node->level].count; j < count; j++) {
        const uint64_t mixed = ((uint64_t)j << 24 | node->symbols[j]) * 0x9E3779B97F4A7C15ull;
        hash += (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ull;
    }
    for (uint32_t i = 0; i < node->solutions; i++)
        if (node->seen[i] == hash) return 0;
    node->seen[node->solutions++] = hash;
    return 1;
}

/* Appends the complete codeword in shared->value to the results. Sets `failed` if memory runs out. */
INLINE void keep_word(Search *search) {
    const Ladder *ladder = search->shared->ladder;
    const size_t size = bytes_for(ladder->length), used = size * search->results->count;
    uint8_t *words = realloc(search->results->words, used + size + SLACK);
    if (!words) {
        search->shared->failed = 1;
        return;
    }
    write_symbols(ladder, search->shared->value, words + used);
    search->results->words = words, search->results->count++;
}

static void explore(Search *search, Node *node, uint32_t tries);

/* Step 5, for the solution in node->symbols. The solution is dropped if it was seen before, sets a trimmed bit or
 * cannot be aligned within the budget. Otherwise it is a result if this is level 0, and on a higher level it becomes a
 * child node, which is explored with up to `tries` tries. */
HOT void try_solution(Search *search, Node *node, uint32_t tries) {
    Shared *shared = search->shared;
    if (!is_new(search, node) || (node->level == 0 && node->symbols[0] >> width_of(shared->ladder, 1))) return;
    put_level(shared, node->level, node->symbols);
    if (node->level == 0) {
        if (fits(shared, &search->task, -1)) keep_word(search);
        return;
    }
    Node *child = make_node(shared, &search->task, node->level - 1);
    if (!child) return;
    memcpy(child->above, node->symbols, sizeof(uint32_t) * shared->ladder->level[node->level].count);
    *(node->child ? &node->last_child->sibling : &node->child) = child;
    node->last_child = child;
    explore(search, child, tries);
}

/* Searches the subtree of `node` depth first. Each node gets up to `tries` tries, counting those that it had in earlier
 * rounds. shared->value must hold the levels above the node's. */
static void explore(Search *search, Node *node, uint32_t tries) {
    const Ladder *ladder = search->shared->ladder;
    for (Node *child = node->child; child && !is_over(search); child = child->sibling) {
        put_level(search->shared, node->level, child->above);
        explore(search, child, tries);
    }
    while (node->tries < tries && search->work > 0 && !is_over(search)) {
        uint32_t doubtful[MAX_K + 1];
        Row syndromes;
        take_readings(search, node, doubtful);
        level_syndromes(ladder, node->level, node->symbols, &syndromes);
        for (unsigned erasures = ladder->k % 2; erasures <= ladder->k && !is_over(search); erasures += 2) {
            Repair repair;
            repair.count = erasures;
            memcpy(repair.position, doubtful, erasures * sizeof(uint32_t));
            if (!find_repair(ladder, search->planes, node->level, &syndromes, &repair)) continue;
            search->work--;
            toggle_repair(node, &repair);
            try_solution(search, node, tries);
            toggle_repair(node, &repair);
            /* A solution that four spare syndromes confirm is reliable enough to end the try. */
            if (2 * repair.count - erasures + 4 <= ladder->k) break;
        }
    }
}

/* Searches the `bits` received bits of `region`, and adds the codewords that it finds to `results`. Returns 0 if memory
 * runs out, and otherwise 1. The caller must free results->words.
 *
 * The codeword was sent after `lead` ones and before `tail` zeros; if there are any such guard bits, it may lie
 * anywhere inside the region. One search runs for each of the `searches` entries of `budgets`, each with the limit
 * `work`. They take turns, in rounds of 1, 4, 16 and 64 tries per node. `planes` must have been built. */
static int search_region(const Ladder *ladder, const Planes *planes, const uint8_t *region, uint32_t bits,
                         uint32_t lead, uint32_t tail, const int *budgets, int searches, int32_t work,
                         Results *results) {
    const int32_t shift = __builtin_ctz(ladder->unit), size = (lead + ladder->length + tail) >> shift;
    const int32_t text_size = bits >> shift, starts = lead + tail && text_size > size ? text_size - size + 1 : 1;
    const size_t width = starts + 2 * MAX_BUDGET + 2, room = 2 * MAX_BUDGET + SLACK;
    Shared shared = {.ladder = ladder, .lead = lead, .tail = tail};
    Search search[MAX_BUDGETS] = {{0}};
    uint8_t *text = calloc(bytes_for(bits) + 2 * room, 1);
    Probe *probe = malloc(sizeof(Probe) * (ladder->symbols + (lead + tail) / GUARD_PROBE_BITS + 2));
    shared.value = malloc(sizeof(uint32_t) * (2 * ladder->symbols + 1 + width));
    shared.forward = malloc(sizeof(Reach) * width * (MAX_BUDGET + 1) * 2);
    shared.failed = !text || !probe || !shared.value || !shared.forward;
    if (!shared.failed) {
        memcpy(text + room, region, bytes_for(bits));
        if (bits % 8) text[room + bits / 8] &= 0xFF00 >> bits % 8;
        shared.backward = shared.forward + width * (MAX_BUDGET + 1);
        shared.best = shared.value + ladder->symbols + 1, shared.viable = (int32_t *)shared.best + ladder->symbols;
        for (uint32_t j = 1; j <= ladder->symbols >> ladder->coded; j++)
            shared.value[j << ladder->coded] = ladder->marker[j];
    }
    for (uint32_t tries = 1; tries <= MAX_TRIES; tries *= 4)
        for (int i = 0; i < searches && !shared.failed && results->count < results->limit; i++) {
            if (tries == 1 && text_size + budgets[i] >= size) {
                const Task task = {
                    text + room, probe, 0, size, text_size, shift, starts, budgets[i], starts + 2 * budgets[i] + 2};
                search[i] = (Search){&shared, planes, results, task, NULL, work, 0};
                search[i].root = make_node(&shared, &search[i].task, ladder->coded - 1);
            }
            if (search[i].root) explore(&search[i], search[i].root, tries);
        }
    for (int i = 0; i < searches; i++) free_nodes(search[i].root);
    free(text), free(probe), free(shared.value), free(shared.forward), free(shared.rows);
    return !shared.failed;
}
