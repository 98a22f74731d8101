/* Exports the ladder code to Python: the type Kernel, which holds the tables and hot loops for one layout, and the
 * planner `shortest_layout`. The Python references are `Kernel` in kdel/codes/ladder/reference.py and `shortest_layout`
 * in kdel/codes/ladder/layout.py, which have the same names and give the same bits.
 *
 * This file checks the arguments, and the headers that it includes do the work. layout.h defines the terms. A region is
 * a stretch of received bits that holds one codeword, together with its guard bits if it has any. */

#include <stddef.h>

#include "../calls.h"
#include "certificate.h"
#include "edits.h"
#include "flips.h"
#include "matcher.h"
#include "mixed.h"
#include "plan.h"

#define MAX_SYMBOLS (1 << 18) /* the most symbols in a codeword */
#define MAX_GUARD_BITS 1024 /* the most guard bits on either side of a codeword */

/* An instance of the Python type Kernel. */
typedef struct {
    PyObject_HEAD
    Ladder ladder;
    Planes planes; /* built, while the GIL is held, by the first call that needs them */
} Kernel;

#include "span_calls.h"

/* One operation on one bit string. It reads scratch->in, may write scratch->out, and returns 1 for success, else 0. */
typedef int (*Step)(const Ladder *, Scratch *);

/* Runs `step` on each item of `sequence`, a bytes object of `in_bits` bits, and returns a list of the results. Each
 * result is the step's output of `out_bits` bits, or None if the step failed. If `out_bits` is 0, each result is
 * instead True or False. Returns NULL with an exception set on an error. */
static PyObject *run(const Ladder *ladder, Step step, PyObject *sequence, uint32_t in_bits, uint32_t out_bits) {
    const size_t in_size = bytes_for(in_bits), out_size = bytes_for(out_bits);
    Items items, results = {0};
    if (!take(&items, sequence, in_size)) return NULL;
    const Py_ssize_t count = items.count;
    Scratch scratch = {0};
    uint8_t *passed = malloc(count + 1);
    if (!passed || !make_scratch(ladder, &scratch)) {
        PyErr_NoMemory();
    } else if (new_results(&results, count, out_size)) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count; i++) {
            memcpy(scratch.in, items.at[i], in_size);
            scratch.in[in_size - 1] &= 0xFF << (8 * in_size - in_bits);
            passed[i] = step(ladder, &scratch);
            if (passed[i]) memcpy(results.at[i], scratch.out, out_size);
        }
        Py_END_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count; i++)
            if (!out_size) PyList_SetItem(results.owner, i, PyBool_FromLong(passed[i]));
            else if (!passed[i]) PyList_SetItem(results.owner, i, Py_NewRef(Py_None));
    }
    free(scratch.value);
    free(passed);
    drop(&items);
    return finish_results(&results);
}

/* The fields of `self`, for use inside the methods of Kernel. */
#define LADDER (&((Kernel *)self)->ladder)
#define PLANES (&((Kernel *)self)->planes)

static PyObject *kernel_assemble(PyObject *self, PyObject *payloads) {
    return run(LADDER, assemble, payloads, LADDER->room, LADDER->length);
}

static PyObject *kernel_extract(PyObject *self, PyObject *words) {
    return run(LADDER, extract, words, LADDER->length, LADDER->room);
}

static PyObject *kernel_certified(PyObject *self, PyObject *words) {
    return run(LADDER, certified, words, LADDER->length, 0);
}

static PyObject *kernel_mirror_certified(PyObject *self, PyObject *words) {
    return run(LADDER, mirror_certified, words, LADDER->length, 0);
}

static PyObject *kernel_recover(PyObject *self, PyObject *windows) {
    return run(LADDER, recover, windows, LADDER->length - LADDER->k * LADDER->unit, LADDER->length);
}

/* Adapts `unflip` to the type Step. `ladder` must be the field of a Kernel whose planes have been built. */
static int unflip_step(const Ladder *ladder, Scratch *scratch) {
    const Kernel *kernel = (const Kernel *)((const char *)ladder - offsetof(Kernel, ladder));
    return unflip(ladder, &kernel->planes, scratch);
}

static PyObject *kernel_unflip(PyObject *self, PyObject *words) {
    if (!make_planes(LADDER, PLANES)) return PyErr_NoMemory();
    return run(LADDER, unflip_step, words, LADDER->length, LADDER->length);
}

/* Returns whether `region` is a valid input of `bits` bits for a codeword sent after `lead` and before `tail` guard
 * bits. All three must be whole units and within their limits, and `region` must have the matching size. */
static int is_region(const Ladder *ladder, PyObject *region, int bits, int lead, int tail) {
    return (bits | lead | tail) >= 0 && (bits | lead | tail) % ladder->unit == 0 && lead <= MAX_GUARD_BITS &&
           tail <= MAX_GUARD_BITS && PyBytes_Size(region) == (Py_ssize_t)bytes_for(bits) &&
           (uint32_t)bits <= ladder->length + 8 * MAX_GUARD_BITS;
}

/* Kernel.realign(region, bits, (lead, tail), is_thorough): runs the proved decoder for insertions and deletions
 * (edits.h), and returns the codeword or None. */
static PyObject *kernel_realign(PyObject *self, PyObject *args) {
    PyObject *region;
    int bits, lead, tail, is_thorough, status;
    if (!PyArg_ParseTuple(args, "Si(ii)p", &region, &bits, &lead, &tail, &is_thorough)) return NULL;
    if (!is_region(LADDER, region, bits, lead, tail))
        return PyErr_Format(PyExc_ValueError, "not a region of this layout");
    const size_t size = bytes_for(LADDER->length), text_size = bytes_for(bits) + 2 * TEXT_PADDING;
    uint8_t *text = make_planes(LADDER, PLANES) ? calloc(text_size + size + SLACK, 1) : NULL;
    if (!text) return PyErr_NoMemory();
    memcpy(text + TEXT_PADDING, BYTES(region), bytes_for(bits));
    if (bits % 8) text[TEXT_PADDING + bits / 8] &= 0xFF00 >> bits % 8;
    Py_BEGIN_ALLOW_THREADS
    status = realign(LADDER, PLANES, text + TEXT_PADDING, bits, lead, tail, is_thorough, text + text_size);
    Py_END_ALLOW_THREADS
    PyObject *word = status > 0 ? PyBytes_FromStringAndSize((char *)text + text_size, size)
                     : status   ? PyErr_NoMemory()
                                : Py_NewRef(Py_None);
    free(text);
    return word;
}

/* Kernel.search(region, bits, (lead, tail), budgets, work, limit): runs the best-effort search (mixed.h), and returns a
 * list of at most `limit` codewords. */
static PyObject *kernel_search(PyObject *self, PyObject *args) {
    PyObject *region, *given;
    int bits, lead, tail, work, limit, budgets[MAX_BUDGETS];
    if (!PyArg_ParseTuple(args, "Si(ii)O!ii", &region, &bits, &lead, &tail, &PyTuple_Type, &given, &work, &limit))
        return NULL;
    const Py_ssize_t searches = PyTuple_Size(given);
    int valid = searches <= MAX_BUDGETS && limit >= 0 && is_region(LADDER, region, bits, lead, tail);
    for (Py_ssize_t i = 0; valid && i < searches; i++) {
        const long budget = PyLong_AsLong(PyTuple_GetItem(given, i));
        if (PyErr_Occurred()) return NULL;
        valid = budget >= 0 && budget <= MAX_BUDGET, budgets[i] = budget;
    }
    if (!valid) return PyErr_Format(PyExc_ValueError, "not a search of this layout");
    if (!make_planes(LADDER, PLANES)) return PyErr_NoMemory();
    Results results = {NULL, 0, limit};
    const uint8_t *bytes = BYTES(region);
    Py_BEGIN_ALLOW_THREADS
    valid = search_region(LADDER, PLANES, bytes, bits, lead, tail, budgets, searches, work, &results);
    Py_END_ALLOW_THREADS
    const size_t size = bytes_for(LADDER->length);
    Items words = {0};
    if (!valid) PyErr_NoMemory();
    else if (new_results(&words, results.count, size))
        for (size_t i = 0; i < results.count; i++) memcpy(words.at[i], results.words + i * size, size);
    free(results.words);
    return finish_results(&words);
}

/* Raises a ValueError that names `what` as the invalid part of a layout, and returns 0. */
static int refuse(const char *what) {
    PyErr_Format(PyExc_ValueError, "not a ladder layout: %s", what);
    return 0;
}

/* Checks the constructor's arguments (k, unit, symbols, polynomials, trim, markers), and stores them in `ladder`, which
 * must be zeroed. `polynomials` has the field polynomial of each level, whose degree is that level's width. Returns 1,
 * or 0 with an exception set. */
static int read_layout(Ladder *ladder, PyObject *args) {
    int k, unit, symbols, trim;
    PyObject *polynomials, *markers;
    if (!PyArg_ParseTuple(args, "iiiO!iO!", &k, &unit, &symbols, &PyTuple_Type, &polynomials, &trim,
                          &PyTuple_Type, &markers))
        return 0;
    if (k < 1 || k > MAX_K) return refuse("k");
    if (unit != 1 && unit != 2 && unit != 8) return refuse("unit");
    if (symbols <= 2 * k || symbols > MAX_SYMBOLS) return refuse("symbol count");
    ladder->levels = 32 - __builtin_clz(symbols);
    if (PyTuple_Size(polynomials) != ladder->levels) return refuse("level count");
    for (unsigned v = 0; v < ladder->levels; v++) {
        long polynomial = PyLong_AsLong(PyTuple_GetItem(polynomials, v));
        if (PyErr_Occurred()) return 0;
        if (polynomial < 4 || polynomial >> (MAX_WIDTH + 1)) return refuse("polynomial");
        unsigned width = 31 - __builtin_clz(polynomial);
        uint32_t count = ((symbols >> v) + 1) / 2;
        if (width % unit || (count > (uint32_t)k && count >> width)) return refuse("width");
        ladder->level[v] = (Level){.field = {width, polynomial}, .count = count};
        ladder->coded += count > (uint32_t)k;
    }
    if (PyTuple_Size(markers) != symbols >> ladder->coded) return refuse("marker count");
    for (int j = 1; j <= symbols >> ladder->coded; j++) {
        long marker = PyLong_AsLong(PyTuple_GetItem(markers, j - 1));
        if (PyErr_Occurred()) return 0;
        if (marker < 0 || marker >> ladder->level[level_of(j) + ladder->coded].field.width) return refuse("marker");
        ladder->marker[j] = marker;
    }
    if (trim < 0 || trim % unit || (unsigned)trim >= ladder->level[0].field.width) return refuse("trim");
    ladder->k = k, ladder->unit = unit, ladder->symbols = symbols, ladder->trim = trim;
    return 1;
}

static PyObject *kernel_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    if (read_layout(LADDER, args) && !make_ladder(LADDER)) PyErr_NoMemory();
    if (PyErr_Occurred()) Py_CLEAR(self);
    return self;
}

static void kernel_dealloc(PyObject *self) {
    free_ladder(LADDER);
    free_planes(PLANES);
    PyObject *type = (PyObject *)Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type); /* each instance of a heap type owns a reference to that type */
}

static PyMethodDef kernel_methods[] = {
    {"assemble", kernel_assemble, METH_O, "The word of each payload."},
    {"extract", kernel_extract, METH_O, "The payload of each word."},
    {"certified", kernel_certified, METH_O, "Whether each word passes the certificate."},
    {"mirror_certified", kernel_mirror_certified, METH_O, "Whether the mirror image of each word does."},
    {"recover", kernel_recover, METH_O, "The word behind each window that is k units short, or None."},
    {"unflip", kernel_unflip, METH_O, "Corrects the flips in each word, or gives None for it."},
    {"realign", kernel_realign, METH_VARARGS, "The word behind insertions and deletions, or None."},
    {"search", kernel_search, METH_VARARGS, "The first words that a search finds behind edits of any kind."},
    {0},
};

static PyType_Slot kernel_slots[] = {
    {Py_tp_doc, "Kernel(k, unit, symbols, polynomials, trim, markers)"},
    {Py_tp_new, kernel_new},
    {Py_tp_dealloc, kernel_dealloc},
    {Py_tp_methods, kernel_methods},
    {0},
};

static PyType_Spec kernel_spec = {"kdel.native._kernel.Kernel", sizeof(Kernel), 0, Py_TPFLAGS_DEFAULT, kernel_slots};

/* shortest_layout(need, k, unit): returns (symbols, widths, trim) of the layout whose payload holds `need` bits. */
static PyObject *module_shortest_layout(PyObject *Py_UNUSED(module), PyObject *args) {
    int need, k, unit;
    if (!PyArg_ParseTuple(args, "iii", &need, &k, &unit)) return NULL;
    if (need < 1 || need > 1 << 22 || k < 1 || k > MAX_K || (unit != 1 && unit != 2 && unit != 8)) return misfit();
    const Plan plan = shortest_layout(need, k, unit);
    PyObject *widths = PyTuple_New(bit_length(plan.symbols));
    for (int level = 0; widths && level < bit_length(plan.symbols); level++)
        PyTuple_SetItem(widths, level, PyLong_FromLong(plan.width[level]));
    return Py_BuildValue("LNL", (long long)plan.symbols, widths, (long long)plan.trim);
}

static PyMethodDef plan_methods[] = {
    {"shortest_layout", module_shortest_layout, METH_VARARGS, "shortest_layout(need, k, unit): symbols, widths, trim."},
    {0},
};

/* Registers the planner and the type Kernel, and the functions of span_calls.h if the processor has SHA instructions.
 * add_hashes must have run, because it sets `has_sha`. Returns a negative value on failure. */
int add_ladder(PyObject *module) {
    if (PyModule_AddFunctions(module, plan_methods) < 0) return -1;
    if (!(kernel_type = PyType_FromSpec(&kernel_spec)) || PyModule_AddType(module, (PyTypeObject *)kernel_type) < 0)
        return -1;
    return has_sha ? PyModule_AddFunctions(module, span_methods) : 0;
}
