/* The Python entry points of the bisect code: `search` and `add_checks`.
 *
 * Their Python references in codes/bisect/search.py document the arguments and results. search.h has the search itself,
 * and defines the terms probe, column, target, catch and guess. */
#include "../calls.h"
#include "search.h"

#include <stddef.h>

#define MAX_WORD_BITS (1 << 22) /* the longest word that these functions accept */

/* Returns the probes at which `guess` catches as a Python tuple, or NULL with an exception set. */
static PyObject *catches_tuple(const Guess *guess) {
    PyObject *catches = PyTuple_New(guess->count);
    for (int i = 0; catches && i < guess->count; i++) {
        PyObject *probe = PyLong_FromLong(guess->at[i]);
        if (!probe || PyTuple_SetItem(catches, i, probe) < 0) Py_CLEAR(catches);
    }
    return catches;
}

/* Returns the Python result of a finished search, or NULL with an exception set. The result is the tuple
 * (the guesses found, or None if the search gave up; the number of guesses that passed each level; the work). */
static PyObject *build_result(const Search *search, Py_ssize_t levels) {
    if (search->status == NO_MEMORY) return PyErr_NoMemory();
    PyObject *found = search->status == CAPPED ? Py_NewRef(Py_None) : PyList_New(search->found.count);
    for (size_t i = 0; found && search->status == RUNNING && i < search->found.count; i++) {
        PyObject *catches = catches_tuple(search->found.items + i);
        if (!catches || PyList_SetItem(found, i, catches) < 0) Py_CLEAR(found);
    }
    PyObject *passed = found ? PyList_New(levels) : NULL;
    for (Py_ssize_t level = 0; passed && level < levels; level++) {
        PyObject *count = PyLong_FromLongLong(search->levels[level].passed);
        if (!count || PyList_SetItem(passed, level, count) < 0) Py_CLEAR(passed);
    }
    if (passed) return Py_BuildValue("NNL", found, passed, (long long)Py_MIN(search->work, search->cap));
    Py_XDECREF(found);
    return NULL;
}

/* Returns item i of `sequence` if it is an integer from 0 to `limit` - 1, and otherwise -1. Sets no exception. */
static int64_t bounded_item(PyObject *sequence, Py_ssize_t i, int64_t limit) {
    PyObject *item = PySequence_GetItem(sequence, i);
    const long long number = item ? PyLong_AsLongLong(item) : -1;
    Py_XDECREF(item);
    PyErr_Clear();
    return number >= 0 && number < limit ? number : -1;
}

/* Fills in search->levels from `columns` and `targets`, and the top level's guess `*top` from `catches`.
 * Returns 1 if they are valid for a word of `length` bits, and 0 otherwise. */
static int load_arguments(Search *search, Py_ssize_t length, const Items *columns, PyObject *targets, PyObject *catches,
                  Guess *top) {
    if (columns->count < 1 || columns->count > MAX_LEVELS || !(length >> columns->count)) return 0;
    for (Py_ssize_t number = 0; number < columns->count; number++) {
        const int64_t target = bounded_item(targets, number, 1ll << 32);
        if (target < 0 || PyBytes_Size(PyTuple_GetItem(columns->owner, number)) != 4 * (length >> number)) return 0;
        search->levels[number] = (Level){columns->at[number], length >> number, target, NULL, 0};
    }
    if (PyTuple_Size(catches) > search->lost) return 0;
    *top = (Guess){columns->count, PyTuple_Size(catches), {0}};
    for (int i = 0; i < top->count; i++)
        if ((top->at[i] = bounded_item(catches, i, length >> columns->count)) < (i ? top->at[i - 1] + 1 : 0)) return 0;
    return 1;
}

/* Implements search(received, length, lost, columns, targets, top, cap). The search runs without the GIL. */
static PyObject *call_search(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *received, *column_sequence, *targets, *catches, *result = NULL;
    Py_ssize_t length;
    int lost;
    long long cap;
    Items columns;
    Guess top;
    if (!PyArg_ParseTuple(args, "SniOOO!L", &received, &length, &lost, &column_sequence, &targets, &PyTuple_Type,
                          &catches, &cap))
        return NULL;
    if (length < 2 || length > MAX_WORD_BITS || lost < 0 || lost > MAX_LOST || cap > 1ll << 62) return misfit();
    if (PyBytes_Size(received) != (Py_ssize_t)bytes_for(length)) return misfit();
    if (!take(&columns, column_sequence, ANY_SIZE)) return NULL;
    Search *search = malloc(sizeof *search);
    uint16_t *views = malloc(2 * length);
    if (search && views) {
        memset(search, 0, offsetof(Search, window));
        memset(search->lefts, 0, sizeof search->lefts), memset(search->rights, 0, sizeof search->rights);
        search->views = views, search->lost = lost, search->cap = cap;
    }
    if (!search || !views) {
        PyErr_NoMemory();
    } else if (!load_arguments(search, length, &columns, targets, catches, &top)) {
        misfit();
    } else {
        const uint8_t *bits = BYTES(received);
        Py_BEGIN_ALLOW_THREADS
        for (uint32_t position = 0, view = 0; position < length; position++)
            views[position] = view = view << 1 | (bits[position / 8] >> (7 - position % 8) & 1);
        run_search(search, &top);
        Py_END_ALLOW_THREADS
        result = build_result(search, columns.count);
        free(search->found.items);
    }
    free(search), free(views), drop(&columns);
    return result;
}

/* Returns the XOR of the columns of those probes of the level `number` that are 1. `word` has one bit in each byte. */
HOT uint32_t checksum_of(const uint8_t *word, Level level, int number) {
    uint32_t sum = 0;
    for (int32_t probe = 0; number && probe < level.probes; probe++)
        sum ^= column_of(&level, probe) & -(uint32_t)(word[(((size_t)probe + 1) << number) - 1] & 1);
    for (int32_t probe = 0; !number && probe < level.probes; probe++) /* level 0, in a form that vectorises */
        sum ^= column_of(&level, probe) & -(uint32_t)(word[probe] & 1);
    return sum;
}

/* Implements add_checks(content, counts, columns, targets): returns `content` with the check bits inserted and set so
 * that every level meets its target. Both have one bit in each byte. */
static PyObject *call_add_checks(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *content, *count_sequence, *column_sequence, *targets, *result = NULL;
    Items columns;
    if (!PyArg_ParseTuple(args, "SOOO", &content, &count_sequence, &column_sequence, &targets)) return NULL;
    if (!take(&columns, column_sequence, ANY_SIZE)) return NULL;
    Level levels[MAX_LEVELS];
    int64_t counts[MAX_LEVELS], length = PyBytes_Size(content);
    const int top = columns.count - 1;
    int valid = top >= 0 && top < MAX_LEVELS && length <= MAX_WORD_BITS;
    for (int number = 0; valid && number <= top; number++)
        length += counts[number] = bounded_item(count_sequence, number, 33), valid = counts[number] > 0;
    for (int number = 0; valid && number <= top; number++) {
        const int64_t target = bounded_item(targets, number, 1ll << 32), probes = length >> number;
        levels[number] = (Level){columns.at[number], probes, target, NULL, 0};
        valid = target >= 0 && PyBytes_Size(PyTuple_GetItem(columns.owner, number)) == 4 * probes &&
                counts[number] <= (number == top ? probes : probes - probes / 2);
    }
/* Gives the position in the word, from 0, of check bit j of the level `number`. */
#define CHECK_POSITION(number, j) ((((number) == top ? (j) + 1 : 2 * (j) + 1) << (number)) - 1)
    if (valid && (result = PyBytes_FromStringAndSize(NULL, length))) {
        const uint8_t *from = BYTES(content);
        uint8_t *word = BYTES(result), *end = word + length;
        memset(word, 0, length);
        /* Mark each check position with a 1. Then copy the content into the gaps, and clear the marks. */
        for (int number = 0; number <= top; number++)
            for (int64_t j = 0; j < counts[number]; j++) word[CHECK_POSITION(number, j)] = 1;
        for (uint8_t *at = word; at < end; at++) {
            uint8_t *mark = memchr(at, 1, end - at);
            const size_t run = (mark ? mark : end) - at;
            memcpy(at, from, run);
            from += run, at += run;
            if (mark) *mark = 0;
        }
        /* Set the check bits from the top level down, because a level's check bits are probes of all lower levels. */
        for (int number = top; number >= 0; number--) {
            const uint32_t deficit = checksum_of(word, levels[number], number) ^ levels[number].deficit;
            for (int64_t j = 0; j < counts[number]; j++)
                word[CHECK_POSITION(number, j)] = deficit >> (counts[number] - 1 - j) & 1;
        }
    }
    drop(&columns);
    return valid ? result : misfit();
}

static PyMethodDef bisect_calls[] = {
    {"search", call_search, METH_VARARGS, "Lists the words that pass all checks and contain a received word."},
    {"add_checks", call_add_checks, METH_VARARGS, "Inserts check bits so that the word passes all checks."},
    {0},
};

/* Adds this file's functions to the extension module. Returns 0, or -1 with an exception set. */
int add_bisect(PyObject *module) { return PyModule_AddFunctions(module, bisect_calls); }
