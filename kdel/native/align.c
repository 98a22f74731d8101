/* Computes the edit distance between two bit strings, where an edit inserts or deletes one unit (a fixed number of
 * bits). The Python reference is `fit_bits` in kdel/codes/align.py.
 *
 * It uses the diagonal method of Ukkonen and Myers. Diagonal d pairs unit i of the pattern with unit i + d of the text.
 * The front holds, for each diagonal, how many units of the pattern can be aligned on it with the edits so far. */

#include "calls.h"

/* The two bit strings to align. Each must be followed by at least SLACK readable bytes. */
typedef struct {
    const uint8_t *pattern, *text;
    Py_ssize_t size, text_size, unit; /* the lengths of pattern and text in units, and the bits per unit */
} Pair;

/* Returns the first position in the pattern, from unit `at` on, at which it differs from the text on diagonal d, or at
 * which either string ends. */
INLINE Py_ssize_t slide_pair(const Pair *pair, Py_ssize_t d, Py_ssize_t at) {
    const Py_ssize_t unit = pair->unit, last = Py_MIN(pair->size, pair->text_size - d);
    for (Py_ssize_t bit = at * unit; bit < last * unit; bit += 56) {
        uint64_t differ = get_bits(pair->pattern, bit, 56) ^ get_bits(pair->text, bit + d * unit, 56);
        if (differ) return Py_MIN(last, (bit + __builtin_clzll(differ) - 8) / unit);
    }
    return last;
}

/* Returns the fewest edits that align the whole pattern with a part of the text, or -1 if that takes more than `limit`.
 * The part may start up to `slack` units into the text. If `whole` is set, it must end where the text ends. On success,
 * `*end` is the latest position in the text at which the pattern can end with that many edits.
 *
 * `front` is working memory, with room for the indices from -min(limit, size) to slack + limit + 1. */
HOT Py_ssize_t fit_pair(const Pair *pair, Py_ssize_t limit, Py_ssize_t slack, int whole, Py_ssize_t *front,
                        Py_ssize_t *end) {
    Py_ssize_t low = 0, high = slack;
    for (Py_ssize_t d = low; d <= high; d++) front[d] = slide_pair(pair, d, 0);
    for (Py_ssize_t edits = 0;; edits++) {
        for (Py_ssize_t d = high; d >= low; d--) {
            *end = pair->size + d;
            if (front[d] == pair->size && (!whole || *end == pair->text_size)) return edits;
        }
        if (edits == limit) return -1;
        if (low > -pair->size) front[--low] = -1;
        if (high < pair->text_size) front[++high] = -1;
        front[high + 1] = -2;
        for (Py_ssize_t d = low, below = -1; d <= high; d++) {
            const Py_ssize_t at = Py_MAX(below, front[d + 1] + 1);
            below = front[d];
            if (at > front[d]) front[d] = slide_pair(pair, d, at);
        }
    }
}

/* fit_bits(pattern, size, text, text_size, unit, limit, slack, whole): returns (edits, end) as computed by fit_pair, or
 * None if more than `limit` edits are needed. */
static PyObject *fit_bits(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *pattern, *text;
    Py_ssize_t pattern_bytes, text_bytes, size, text_size, unit, limit, slack, edits, end;
    int whole;
    if (!PyArg_ParseTuple(args, "y#ny#nnnnp", &pattern, &pattern_bytes, &size, &text, &text_bytes, &text_size, &unit,
                          &limit, &slack, &whole))
        return NULL;
    if (unit < 1 || slack < 0) return PyErr_Format(PyExc_ValueError, "the unit is below 1, or the slack below 0");
    if (size < 0 || size > 8 * pattern_bytes / unit || text_size < 0 || text_size > 8 * text_bytes / unit)
        return PyErr_Format(PyExc_ValueError, "the bytes do not hold that many units");
    if (limit < 0) return Py_NewRef(Py_None);
    limit = Py_MIN(limit, size + text_size), slack = Py_MIN(slack, text_size);
    const size_t diagonals = 2 * limit + slack + 2;
    Py_ssize_t *front = malloc(diagonals * sizeof(Py_ssize_t) + pattern_bytes + text_bytes + SLACK);
    if (!front) return PyErr_NoMemory();
    uint8_t *copy = (uint8_t *)(front + diagonals);
    memcpy(copy, pattern, pattern_bytes);
    memcpy(copy + pattern_bytes, text, text_bytes);
    memset(copy + pattern_bytes + text_bytes, 0, SLACK);
    const Pair pair = {copy, copy + pattern_bytes, size, text_size, unit};
    Py_BEGIN_ALLOW_THREADS
    edits = fit_pair(&pair, limit, slack, whole, front + limit, &end);
    Py_END_ALLOW_THREADS
    free(front);
    if (edits < 0) return Py_NewRef(Py_None);
    return Py_BuildValue("nn", edits, end);
}

static PyMethodDef align_methods[] = {
    {"fit_bits", fit_bits, METH_VARARGS, "The fewest edits that fit a pattern into a text, and where it then ends."},
    {0},
};

int add_align(PyObject *module) { return PyModule_AddFunctions(module, align_methods); }
