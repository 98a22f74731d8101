/* The Python entry points for the inner loops of the multilevel polar code, and for approximate string matching.
 * Arrays arrive as contiguous buffers, and each entry point checks that their sizes agree before it runs its loop. */

#include "../calls.h"
#include "drift.h"
#include "nearest.h"
#include "polar.h"

#define MAX_READ (1 << 24) /* the largest length of a read or a codeword, in units (bits, bases or bytes) */

/* Returns whether the buffer holds exactly `count` items of `item` bytes each, and is aligned for such items. */
static int holds(const Py_buffer *buffer, Py_ssize_t count, size_t item) {
    return buffer->len == count * (Py_ssize_t)item && (!count || (uintptr_t)buffer->buf % item == 0);
}

/* Sets wanted_units and wanted_bits by counting the masks in pass->wanted, and returns the OR of all those masks. */
HOT unsigned count_wanted(Pass *pass) {
    int32_t units = 0, bits = 0;
    uint8_t all = 0;
    for (int32_t i = 0; i < pass->units; i++) units += pass->wanted[i] != 0, all |= pass->wanted[i];
    for (int32_t i = 0; all > 1 && i < pass->units; i++) bits += __builtin_popcount(pass->wanted[i]);
    pass->wanted_units = units, pass->wanted_bits = all > 1 ? bits : units;
    return all;
}

/* Implements `sweep` of codes/soft/drift.py: runs one forward-backward pass over each read. */
static PyObject *call_sweep(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { SENT, KNOWN, WANTED, TEXT, CONFIDENCE, SPANS, PATHS, ODDS, FITS, BUFFERS };
    Py_buffer b[BUFFERS];
    int unit, width, tracks, counts;
    float deletes, inserts, flips, hit[256];
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*(fff)(iipp)w*w*w*", b + SENT, b + KNOWN, b + WANTED, b + TEXT,
                          b + CONFIDENCE, b + SPANS, &deletes, &inserts, &flips, &unit, &width, &tracks, &counts,
                          b + PATHS, b + ODDS, b + FITS))
        return NULL;
    const Py_ssize_t units = b[KNOWN].len, reads = b[SPANS].len / 16, blocks = (units + BLOCK - 1) / BLOCK;
    int valid = units > 0 && units <= MAX_READ && b[WANTED].len == units && (unit == 1 || unit == 2 || unit == 8);
    valid = valid && (width == 16 || width == 32 || width == 64 || width == 128) && holds(b + SPANS, 2 * reads, 8);
    valid = valid && (!b[CONFIDENCE].len || b[CONFIDENCE].len == b[TEXT].len);
    if (!valid) return released(misfit(), b, BUFFERS);
    /* These two arrays are copied, because another thread could change the originals after they have been checked. */
    uint8_t *wanted = malloc(units);
    int64_t *spans = malloc(b[SPANS].len + 1), longest = 0;
    if (!wanted || !spans) return free(wanted), free(spans), released(PyErr_NoMemory(), b, BUFFERS);
    memcpy(wanted, b[WANTED].buf, units), memcpy(spans, b[SPANS].buf, b[SPANS].len);
    Pass pass = {units, unit, blocks, 0, 0, tracks, counts, b[KNOWN].buf, wanted, .hit = hit};
    const int has_one_each = count_wanted(&pass) <= 1;
    pass.wanted_bits *= !counts;
    pass.in_pairs = has_one_each && unit == 1 && !tracks && !counts && pass.wanted_units && units % (2 * BLOCK) == 0;
    for (Py_ssize_t r = 0; r < reads; r++) {
        const int64_t start = spans[2 * r], length = spans[2 * r + 1];
        valid = valid && start >= 0 && length >= 0 && length <= MAX_READ && start <= b[TEXT].len - length;
        if (length > longest) longest = length;
    }
    valid = valid && holds(b + SENT, reads * units, 1) && holds(b + PATHS, reads * (blocks + 1), 4) &&
            holds(b + ODDS, reads * pass.wanted_bits, 4) && holds(b + FITS, 4 * reads, 8);
    if (valid) {
        pass.low = malloc(sizeof(int32_t) * (blocks + 2 * (longest + 4 * WIDEST)));
        pass.rows = aligned_alloc(32, sizeof(float) * width * (pass.wanted_units ? pass.wanted_units + blocks : 1));
    }
    if (pass.low && pass.rows) {
        pass.text = pass.low + blocks, pass.sureness = (float *)(pass.text + longest + 4 * WIDEST);
        pass.lose = deletes * (1 - inserts), pass.keep = (1 - deletes) * (1 - inserts);
        pass.swap = deletes * inserts, pass.gain = (1 - deletes) * inserts;
        pass.replace = flips * (1 << unit) / ((1 << unit) - 1);
        for (unsigned known = 0; known < 256; known++)
            hit[known] = (1 << __builtin_popcount(known)) * (1 - pass.replace);
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t r = 0; r < reads; r++) {
            const Read read = {(uint8_t *)b[SENT].buf + r * units,
                               (uint8_t *)b[TEXT].buf + spans[2 * r],
                               b[CONFIDENCE].len ? (uint8_t *)b[CONFIDENCE].buf + spans[2 * r] : NULL,
                               spans[2 * r + 1],
                               (int32_t *)b[PATHS].buf + r * (blocks + 1),
                               (float *)b[ODDS].buf + r * pass.wanted_bits,
                               (double *)b[FITS].buf + 4 * r};
            (width == 16 ? sweep_16 : width == 32 ? sweep_32 : width == 64 ? sweep_64 : sweep_128)(&pass, &read);
        }
        Py_END_ALLOW_THREADS
    }
    PyObject *result = !valid ? misfit() : pass.text ? Py_NewRef(Py_None) : PyErr_NoMemory();
    free(wanted), free(spans), free(pass.low), free(pass.rows);
    return released(result, b, BUFFERS);
}

static int is_polar_size(Py_ssize_t size) { return size > 0 && size <= 1 << MAX_DEPTH && !(size & (size - 1)); }

/* Implements `transform` of codes/soft/polar.py: applies the polar transform to each row, in place. */
static PyObject *call_transform(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer rows;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "w*n", &rows, &size)) return NULL;
    if (!is_polar_size(size) || rows.len % size) return released(misfit(), &rows, 1);
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t at = 0; at < rows.len; at += size) polar_transform((uint8_t *)rows.buf + at, size);
    Py_END_ALLOW_THREADS
    return released(Py_NewRef(Py_None), &rows, 1);
}

/* Implements `list_decode` of codes/soft/polar.py: returns the candidate codewords, concatenated, the best first. */
static PyObject *call_list_decode(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[2];
    int room, reach;
    if (!PyArg_ParseTuple(args, "y*y*ii", b, b + 1, &room, &reach)) return NULL;
    const Py_ssize_t size = b[1].len;
    if (!is_polar_size(size) || !holds(b, size, 2) || room < 1 || room > MAX_PATHS || reach < 0)
        return released(misfit(), b, 2);
    const size_t cells = (size_t)2 * room * size;
    uint32_t *memory = malloc(sizeof(uint32_t) * (size + 1 + cells) + 2 * cells);
    if (!memory) return released(PyErr_NoMemory(), b, 2);
    Lists lists = {
        (int32_t *)memory + size + 1, room, 1, (uint8_t *)(memory + size + 1 + cells), NULL, memory, {0}, reach};
    lists.left = lists.bits + cells;
    uint8_t origin[MAX_PATHS];
    Py_BEGIN_ALLOW_THREADS
    memory[0] = 0;
    for (Py_ssize_t j = 0; j < size; j++) {
        /* The LLRs are clipped so that even the sum of all of them cannot overflow. */
        const int32_t ratio = ((int16_t *)b[0].buf)[j], most = INT32_MAX >> MAX_DEPTH;
        lists.llr[room * size + j] = ratio > most ? most : ratio < -most ? -most : ratio;
        memory[j + 1] = memory[j] + !((uint8_t *)b[1].buf)[j];
    }
    cancel(&lists, 0, size, origin);
    Py_END_ALLOW_THREADS
    PyObject *words = PyBytes_FromStringAndSize(NULL, lists.paths * size);
    for (int p = 0; words && p < lists.paths; p++) {
        int rank = 0;
        for (int q = 0; q < lists.paths; q++) rank += lists.penalty[q] < lists.penalty[p] + (q < p);
        memcpy(BYTES(words) + rank * size, lists.bits + (room + p) * size, size);
    }
    free(memory);
    return released(words, b, 2);
}

/* Implements `first_fit` of codes/align.py: returns the end and the edit count of a pattern's first match, or None. */
static PyObject *call_first_fit(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *text, *pattern;
    int limit, edits;
    if (!PyArg_ParseTuple(args, "SSi", &text, &pattern, &limit)) return NULL;
    const Py_ssize_t size = PyBytes_Size(pattern), text_size = PyBytes_Size(text);
    const uint8_t *haystack = BYTES(text), *needle = BYTES(pattern);
    if (size > MAX_PATTERN || limit < 0 || limit >= size) return misfit();
    int64_t end;
    Py_BEGIN_ALLOW_THREADS
    end = first_fit_of(haystack, text_size, needle, size, limit, &edits);
    Py_END_ALLOW_THREADS
    return end < 0 ? Py_NewRef(Py_None) : Py_BuildValue("Li", (long long)end, edits);
}

static PyMethodDef soft_calls[] = {
    {"sweep", call_sweep, METH_VARARGS, "Forward-backward over the drift of each read."},
    {"transform", call_transform, METH_VARARGS, "The polar transform of each row, in place."},
    {"list_decode", call_list_decode, METH_VARARGS, "The likeliest polar codewords."},
    {"first_fit", call_first_fit, METH_VARARGS, "Where a pattern first ends in a text, with edits."},
    {0},
};

int add_soft(PyObject *module) { return PyModule_AddFunctions(module, soft_calls); }
