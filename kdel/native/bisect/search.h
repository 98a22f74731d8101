/* The search of the bisect decoder. Its Python reference, codes/bisect/search.py, explains the method in full, and
 * counts exactly the same work.
 *
 * The *probes* of level v are every 2^v-th bit of a codeword. Each has a random *column*, and the columns of the probes
 * that are 1 must XOR to the level's *target*. The probe at position p is compared with the received bit at p - offset.
 * A mismatch, called a *catch*, reveals a deletion and raises the *offset* by 1. A *guess* at the values of a level's
 * probes is stored as the list of its catches. To *refine* a guess is to find the guesses of the next lower level that
 * agree with it and meet that level's target. They are paths in a trellis over the offsets, which are listed from both
 * ends up to a *cut* and joined there. Each catch XORs its own *term* into the checksum of a path.
 *
 * This version differs from the reference in three ways:
 *   - It searches depth first, which keeps fewer guesses in memory.
 *   - Lane d of a vector holds the value for a catch from offset d to d + 1, so one vector covers all eight catches.
 *   - A list of paths stores only their checksums. For the few paths that pass, the catches are reconstructed from
 *     the path's index in the list and the path counts of the trellis. */
#pragma once

#include "../bits.h"

#define MAX_LOST 8             /* the most deleted bits, which is also the largest offset */
#define OFFSETS (MAX_LOST + 1) /* the number of states of the trellis */
#define MAX_LEVELS 24          /* enough for the longest word that bisect.c accepts */
#define MAX_STEPS (1 << 12)    /* the most steps in the trellis of one guess; beyond it the search gives up */
#define MAX_PATHS (1 << 23)    /* the most half paths listed for one guess; beyond it the search gives up */
#define STEP_WORK 16           /* the work counted for each step, where listing one half path counts 1 */
#define GUESS_WORK 1024        /* the work counted for each guess that passes a level */
#define CHECKPOINT_GAP 16      /* the number of probes from one of a level's checkpoints to the next */
#define COUNT_LIMIT (1u << 26) /* path counts saturate here, above MAX_PATHS, so that they cannot overflow */

/* The status of a search. CAPPED means that it gave up at a limit. A search that succeeds stays RUNNING. */
enum { RUNNING, CAPPED, NO_MEMORY };

/* A guess on one level. It catches at the `count` probes whose indices on that level are in `at`, ascending. */
typedef struct {
    int32_t level, count, at[MAX_LOST];
} Guess;

/* A growable array of guesses. */
typedef struct {
    Guess *items;
    size_t count, capacity;
} Guesses;

/* One level's parity checks, and what the search has computed for that level. */
typedef struct {
    const uint8_t *columns; /* a 32-bit column for each probe, in native byte order */
    int32_t probes;         /* the number of probes */
    uint32_t deficit;       /* the target, until make_checkpoints makes it the value that a path's terms must XOR to */
    Lanes *checkpoints;     /* see make_checkpoints; NULL until the search first reaches this level */
    int64_t passed;         /* the number of guesses that have passed this level */
} Level;

/* One step of the trellis: a probe at which the paths may have a choice. */
typedef struct {
    Lanes terms;             /* lane d is the term of a catch at this probe from offset d */
    int32_t probe;           /* the probe's index on its level */
    uint16_t stays, catches; /* bit d says that a path at offset d may keep that offset here, or may catch here */
} Step;

/* A growable list of half paths, each stored only as the XOR of its terms. */
typedef struct {
    uint32_t *sums;
    size_t count, capacity;
} List;

/* The whole state of the search for one received word. */
typedef struct {
    const uint16_t *views; /* bit d of views[p] is the received bit at position p - d */
    int lost, status;      /* the number of deleted bits; RUNNING, CAPPED or NO_MEMORY */
    int64_t work, cap;     /* the work done so far, and the work at which the search gives up */
    Level levels[MAX_LEVELS];
    Guesses waiting, found; /* the stack of guesses still to refine, and the guesses that have passed level 0 */
    Step *steps;            /* the steps for the guess being refined, stored at the end of `window` */
    int32_t count;          /* the number of those steps */
    Step window[MAX_STEPS];
    /* Entry [s][d] counts the half paths, from the left end or the right end, that have offset d just before step s. */
    uint32_t from_left[MAX_STEPS + 1][OFFSETS], from_right[MAX_STEPS + 1][OFFSETS];
    List lefts[OFFSETS], rights[OFFSETS]; /* the half paths on each side of the cut, by their offset at the cut */
} Search;

/* Gives the received bits with which a probe of a level can be compared: bit d is the bit for the offset d. */
#define VIEW(search, level, probe) ((search)->views[(((size_t)(probe) + 1) << (level)) - 1])
/* Gives a vector whose lane d is the change in the checksum if one probe is read at the offset d + 1 instead of d.
 * That is the probe's `column` if bits d and d + 1 of its `view` differ, and 0 otherwise. */
#define CHANGE(view, column) \
    ((Lanes)(((Lanes){1, 2, 4, 8, 16, 32, 64, 128} & (uint32_t)((view) ^ (view) >> 1)) != 0) & (column))

INLINE uint32_t column_of(const Level *level, int32_t probe) {
    uint32_t column;
    memcpy(&column, level->columns + 4 * (size_t)probe, 4);
    return column;
}

/* Adds `work` to the total, and stops the search if that exceeds the cap. Returns whether the search continues. */
static int add_work(Search *search, int64_t work) {
    if ((search->work += work) > search->cap) search->status = CAPPED;
    return search->status == RUNNING;
}

/* Appends a copy of `guess` to `guesses`, or sets the status to NO_MEMORY. */
static void push(Search *search, Guesses *guesses, const Guess *guess) {
    if (guesses->count == guesses->capacity) {
        Guess *items = realloc(guesses->items, sizeof *items * (guesses->capacity += guesses->capacity / 2 + 64));
        if (!items) return (void)(search->status = NO_MEMORY);
        guesses->items = items;
    }
    guesses->items[guesses->count++] = *guess;
}

/* Prepares the level `number` for the search, in one pass over its probes from the right.
 *
 * The probes are grouped into blocks of CHECKPOINT_GAP, and checkpoints[b] becomes the XOR of CHANGE over all probes
 * after block b. The checksum of the guess without catches is XORed into the level's deficit. */
HOT void make_checkpoints(Search *search, int number) {
    Level *level = search->levels + number;
    Lanes changes = {0};
    uint32_t deficit = level->deficit;
    for (int32_t block = (level->probes - 1) / CHECKPOINT_GAP; block >= 0; block--) {
        const int32_t first = block * CHECKPOINT_GAP;
        level->checkpoints[block] = changes;
        for (int32_t probe = first; probe < first + CHECKPOINT_GAP && probe < level->probes; probe++) {
            const uint32_t view = VIEW(search, number, probe), column = column_of(level, probe);
            changes ^= CHANGE(view, column);
            deficit ^= column & -(view & 1);
        }
    }
    level->deficit = deficit;
}

/* Builds the steps of the trellis that refines `guess` to the level `number`, scanning the probes from the right.
 * Returns 1 on success, and 0 if there are more than MAX_STEPS steps or the guess is invalid.
 *
 * Every path has an offset from min_offset, which is the offset of `guess` itself, to max_offset, the largest from
 * which the probes to the right can still be matched. Where the two are equal no path has a choice, so the scan skips
 * left to the guess's previous catch. Probes with an odd index belong to the level above, so `guess` fixes them. */
INLINE int find_windows(Search *search, const Guess *guess, int number) {
    const Level *level = search->levels + number;
    Step *step = search->window + MAX_STEPS;
    int min_offset = guess->count, max_offset = search->lost;
    Lanes later = {0}; /* the XOR of CHANGE over the probes from the index `known` on */
    for (int32_t probe = level->probes - 1, known = level->probes; max_offset && probe >= 0; known = probe--) {
        if (step-- == search->window) return 0;
        if (min_offset == max_offset) probe = 2 * guess->at[min_offset - 1] + 1;
        if (known != probe + 1) {
            later = level->checkpoints[probe / CHECKPOINT_GAP];
            for (int32_t next = probe + 1; next % CHECKPOINT_GAP && next < level->probes; next++)
                later ^= CHANGE(VIEW(search, number, next), column_of(level, next));
        }
        const uint32_t view = VIEW(search, number, probe), column = column_of(level, probe);
        *step = (Step){later ^ column, probe, 0xFFFF, (1 << max_offset) - 1};
        later ^= CHANGE(view, column);
        if (probe % 2) {
            const int is_catch = min_offset > 0 && 2 * guess->at[min_offset - 1] + 1 == probe;
            min_offset -= is_catch;
            const uint32_t differs = view ^ -((view >> min_offset & 1) ^ is_catch);
            step->stays = ~differs, step->catches &= differs;
            max_offset -= differs >> max_offset & 1;
            if (max_offset < min_offset) return 0; /* an invalid top guess from the caller can cause this */
        }
    }
    search->steps = step, search->count = search->window + MAX_STEPS - step;
    return 1;
}

INLINE uint32_t saturate(uint32_t count) { return count < COUNT_LIMIT ? count : COUNT_LIMIT; }

/* Fills in from_left and from_right, and returns the best cut: the step before which the two sides together have the
 * fewest half paths. That number of half paths is stored in `*cost`. */
INLINE int32_t best_cut(Search *search, uint32_t *cost) {
    const int32_t count = search->count;
    uint32_t (*left)[OFFSETS] = search->from_left, (*right)[OFFSETS] = search->from_right;
    for (int d = 0; d < OFFSETS; d++) left[0][d] = d == 0;
    for (int32_t s = 0; s < count; s++) {
        const uint32_t stays = search->steps[s].stays, catches = search->steps[s].catches;
        left[s + 1][0] = left[s][0] & -(stays & 1);
        for (int d = 1; d < OFFSETS; d++)
            left[s + 1][d] =
                saturate((left[s][d] & -(stays >> d & 1)) + (left[s][d - 1] & -(catches >> (d - 1) & 1)));
    }
    int32_t cut = count;
    *cost = UINT32_MAX;
    for (int32_t s = count; s >= 0; s--) {
        uint32_t total = 0;
        for (int d = 0; d < OFFSETS; d++) {
            uint32_t paths = 1;
            if (s < count) {
                paths = right[s + 1][d] & -(search->steps[s].stays >> d & 1);
                if (d < MAX_LOST) paths += right[s + 1][d + 1] & -(search->steps[s].catches >> d & 1);
            }
            right[s][d] = left[s][d] ? saturate(paths) : 0;
            total += left[s][d] + right[s][d];
        }
        if (total <= *cost) *cost = total, cut = s;
    }
    return cut;
}

/* Gives `list` exactly `count` entries: its own first `kept` entries, followed by the first entries of `other`, each
 * XORed with `term`. The buffer grows as needed, and a large buffer that is mostly unused shrinks. */
INLINE void extend(Search *search, List *list, size_t kept, size_t count, const List *other, uint32_t term) {
    if (count > list->capacity || (list->capacity > 1 << 16 && count < list->capacity / 4)) {
        uint32_t *sums = realloc(list->sums, 4 * (list->capacity = count + count / 4 + 64));
        if (!sums) return (void)(search->status = NO_MEMORY);
        list->sums = sums;
    }
    uint32_t *restrict to = list->sums + kept;
    for (size_t i = 0; i < count - kept; i++) to[i] = other->sums[i] ^ term;
    list->count = count;
}

/* Fills `lefts` and `rights` with the half paths on each side of the step `cut`. The left sums start from `deficit`,
 * so a left and a right half form a passing guess exactly if they meet at the same offset and have equal sums.
 *
 * At each step, a list gets first the paths that keep their offset, and then the paths that catch. accept_pair relies
 * on that order. The lists are updated in place, in an order in which each is read before it is changed. */
INLINE void list_paths(Search *search, int32_t cut, uint32_t deficit) {
    List *lefts = search->lefts, *rights = search->rights;
    const List start = {&(uint32_t){0}, 1, 1};
    for (int d = 0; d < OFFSETS && search->status == RUNNING; d++) {
        extend(search, lefts + d, 0, d == 0, &start, deficit);
        extend(search, rights + d, 0, search->from_right[search->count][d], &start, 0);
    }
    for (int32_t s = 0; s < cut; s++)
        for (int d = search->lost; d >= 0 && search->status == RUNNING; d--) {
            const size_t kept = search->steps[s].stays >> d & 1 ? lefts[d].count : 0,
                         count = search->from_left[s + 1][d];
            if (count != lefts[d].count || count != kept)
                extend(search, lefts + d, kept, count, lefts + (d ? d - 1 : 0), search->steps[s].terms[d ? d - 1 : 0]);
        }
    for (int32_t s = search->count - 1; s >= cut; s--)
        for (int d = 0; d <= search->lost && search->status == RUNNING; d++) {
            const size_t count = search->from_right[s][d],
                         kept = count && search->steps[s].stays >> d & 1 ? rights[d].count : 0;
            if (count != rights[d].count || count != kept)
                extend(search, rights + d, kept, count, rights + (d + 1) % OFFSETS, search->steps[s].terms[d % LANES]);
        }
}

/* Records a guess that has passed the level `number`: in `found` on level 0, and otherwise in `waiting`.
 *
 * The guess consists of entry `left` of lefts[offset] and entry `right` of rights[offset]. Its catches are recovered by
 * walking outwards from the cut: a path caught at a step if its index lies beyond the paths that kept their offset. */
static void accept_pair(Search *search, int number, int32_t cut, int offset, uint32_t left, uint32_t right) {
    Guess guess = {number, offset, {0}};
    for (int32_t s = cut - 1, d = offset; d > 0; s--) {
        const uint32_t kept = search->steps[s].stays >> d & 1 ? search->from_left[s][d] : 0;
        if (left >= kept) left -= kept, guess.at[--d] = search->steps[s].probe;
    }
    for (int32_t s = cut; s < search->count; s++) {
        const uint32_t kept = search->steps[s].stays >> guess.count & 1 ? search->from_right[s + 1][guess.count] : 0;
        if (right >= kept) right -= kept, guess.at[guess.count++] = search->steps[s].probe;
    }
    search->levels[number].passed++;
    if (add_work(search, GUESS_WORK)) push(search, number ? &search->waiting : &search->found, &guess);
}

/* Calls accept_pair for each left and right half path that meet at this `offset` and have equal sums.
 *
 * The shorter list goes into a chained hash table, whose links are indices plus 1, so that 0 ends a chain. For up to
 * 128 entries the table is on the stack. The hash multiplies by 2^32 divided by the golden ratio. */
INLINE void join(Search *search, int number, int32_t cut, int offset) {
    const int is_left = search->lefts[offset].count <= search->rights[offset].count;
    const List *few = (is_left ? search->lefts : search->rights) + offset,
               *many = (is_left ? search->rights : search->lefts) + offset;
    if (!few->count) return;
    uint32_t small[2 * 256 + 128];
    const int bits = 65 - __builtin_clzll(few->count) - (few->count > 1 << 16);
    const size_t size = (size_t)1 << bits;
    uint32_t *heads = few->count <= 128 ? small : malloc(4 * (size + few->count)), *next = heads + size;
    if (!heads) return (void)(search->status = NO_MEMORY);
    memset(heads, 0, 4 * size);
    for (uint32_t i = 0; i < few->count; i++) {
        uint32_t *head = heads + (few->sums[i] * 0x9E3779B1u >> (32 - bits));
        next[i] = *head, *head = i + 1;
    }
    for (uint32_t j = 0; j < many->count && search->status == RUNNING; j++)
        for (uint32_t i = heads[many->sums[j] * 0x9E3779B1u >> (32 - bits)]; i && search->status == RUNNING;
             i = next[i - 1])
            if (few->sums[i - 1] == many->sums[j])
                accept_pair(search, number, cut, offset, is_left ? i - 1 : j, is_left ? j : i - 1);
    if (heads != small) free(heads);
}

/* Finds and records every guess on the next lower level that agrees with `guess` and passes that level. */
HOT void refine(Search *search, const Guess *guess) {
    const int number = guess->level - 1;
    Level *level = search->levels + number;
    if (!level->checkpoints) {
        if (!(level->checkpoints = malloc(sizeof(Lanes) * (level->probes / CHECKPOINT_GAP + 1))))
            return (void)(search->status = NO_MEMORY);
        make_checkpoints(search, number);
    }
    if (!find_windows(search, guess, number)) return (void)(search->status = CAPPED);
    uint32_t cost;
    const int32_t cut = best_cut(search, &cost);
    if (cost > MAX_PATHS) return (void)(search->status = CAPPED);
    if (!add_work(search, (int64_t)STEP_WORK * search->count + cost)) return;
    list_paths(search, cut, level->deficit);
    for (int offset = 0; offset <= search->lost && search->status == RUNNING; offset++)
        join(search, number, cut, offset);
}

/* Refines `top`, the guess of the top level, all the way down to level 0, and frees the working memory.
 * The results are left in search->found, whose items the caller must free. */
static void run_search(Search *search, const Guess *top) {
    push(search, &search->waiting, top);
    while (search->waiting.count && search->status == RUNNING) {
        const Guess guess = search->waiting.items[--search->waiting.count];
        refine(search, &guess);
    }
    for (int level = 0; level < MAX_LEVELS; level++) free(search->levels[level].checkpoints);
    for (int d = 0; d < OFFSETS; d++) free(search->lefts[d].sums), free(search->rights[d].sums);
    free(search->waiting.items);
}
