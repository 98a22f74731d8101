/* The Python bindings of the sidecar's arithmetic in GF(2^64). field.h has the arithmetic and defines the terms.
 *
 * Each call_NAME function checks its arguments and computes the same as its Python reference, the function NAME in
 * kdel/codes/algebra/wide_field.py. The first argument, `low`, always gives the modulus x^64 + low. */

#include "../calls.h"
#include "field.h"

/* The most elements that a row may have. */
#define MAX_ROW_WIDTH (1 << 16)

/* power(low, base, exponent) returns base to the power of exponent in the field. */
static PyObject *call_power(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long low, base, exponent;
    if (!PyArg_ParseTuple(args, "KKK", &low, &base, &exponent)) return NULL;
    return PyLong_FromUnsignedLongLong(gf64_power(modulus_of(low), base, exponent));
}

/* evaluate(low, elements, length, at) reads each `length` elements as a polynomial, and returns the values of those
 * polynomials at the point `at`, as bytes. */
static PyObject *call_evaluate(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long low, at;
    PyObject *elements;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "KSnK", &low, &elements, &length, &at)) return NULL;
    const Py_ssize_t size = PyBytes_Size(elements);
    if (length < 1 || size % 8 || size / 8 % length) return misfit();
    PyObject *values = PyBytes_FromStringAndSize(NULL, size / length);
    if (!values) return NULL;
    const uint8_t *in = BYTES(elements);
    uint8_t *out = BYTES(values);
    Py_BEGIN_ALLOW_THREADS
    evaluate_groups(modulus_of(low), in, size / 8 / length, length, at, out);
    Py_END_ALLOW_THREADS
    return values;
}

/* Returns a Python sequence of integers as a new array, which the caller must free, and stores its length in `*count`.
 * Returns NULL with an exception set if it is not a sequence of unsigned 64-bit integers, or if memory runs out. */
static uint64_t *copy_numbers(PyObject *sequence, Py_ssize_t *count) {
    PyObject *items = PySequence_Tuple(sequence);
    if (!items) return NULL;
    *count = PyTuple_Size(items);
    uint64_t *numbers = malloc(8 * *count + 1);
    if (!numbers) PyErr_NoMemory();
    for (Py_ssize_t i = 0; i < *count && !PyErr_Occurred(); i++)
        numbers[i] = PyLong_AsUnsignedLongLong(PyTuple_GetItem(items, i));
    Py_DECREF(items);
    if (PyErr_Occurred()) free(numbers), numbers = NULL;
    return numbers;
}

/* Adds `count` rows to the syndromes of their interleaves. Returns 0 if memory ran out, and otherwise 1.
 *
 * The rows come in runs of `run_length` consecutive rows, and run i begins with the row number run_numbers[i] *
 * run_length. Row number n belongs to interleave n modulo `interleaves`, and has the locator n + 1. The rows of each
 * interleave are first linked into a list (`head` and `next`), so that they can be added in batches. */
static int add_all_rows(const Modulus modulus, uint8_t *syndromes, size_t interleaves, size_t checks, size_t width,
                        const uint64_t *run_numbers, size_t run_length, const uint8_t *rows, size_t count) {
    size_t *next = malloc(sizeof(size_t) * (count + interleaves)), *head = next ? next + count : NULL;
    uint64_t *columns = malloc(8 * width * ROWS_PER_BATCH), locators[ROWS_PER_BATCH];
    const uint8_t *chosen[ROWS_PER_BATCH];
    const int has_memory = next && columns;
    for (size_t interleave = 0; has_memory && interleave < interleaves; interleave++) head[interleave] = count;
    for (size_t j = count; has_memory && j--;) {
        const size_t interleave = (run_numbers[j / run_length] * run_length + j % run_length) % interleaves;
        next[j] = head[interleave], head[interleave] = j;
    }
    for (size_t interleave = 0; has_memory && interleave < interleaves; interleave++)
        for (size_t j = head[interleave], taken; j < count;) {
            for (taken = 0; taken < ROWS_PER_BATCH && j < count; taken++, j = next[j]) {
                chosen[taken] = rows + 8 * width * j;
                locators[taken] = run_numbers[j / run_length] * run_length + j % run_length + 1;
            }
            add_to_interleave(modulus, syndromes + 8 * width * checks * interleave, checks, width, chosen, locators,
                              taken, columns);
        }
    free(next), free(columns);
    return has_memory;
}

/* add_rows(low, syndromes, interleaves, width, run_numbers, rows) adds rows to the writable buffer `syndromes`, which
 * holds the interleaves one after the other. `add_all_rows` says how the rows are numbered. */
static PyObject *call_add_rows(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long low;
    Py_buffer syndromes;
    Py_ssize_t interleaves, width, runs = 0;
    PyObject *sequence, *rows, *result = NULL;
    if (!PyArg_ParseTuple(args, "Kw*nnOS", &low, &syndromes, &interleaves, &width, &sequence, &rows)) return NULL;
    uint64_t *run_numbers = copy_numbers(sequence, &runs);
    const Py_ssize_t size = PyBytes_Size(rows);
    int valid = width > 0 && width <= MAX_ROW_WIDTH && interleaves > 0 && interleaves <= syndromes.len;
    valid = valid && runs > 0 && size > 0;
    valid = valid && syndromes.len % (8 * width * interleaves) == 0 && size % (8 * width * runs) == 0;
    if (run_numbers && valid) {
        const size_t count = size / 8 / width, checks = syndromes.len / 8 / width / interleaves;
        const uint8_t *bytes = BYTES(rows);
        Py_BEGIN_ALLOW_THREADS
        valid = add_all_rows(modulus_of(low), syndromes.buf, interleaves, checks, width, run_numbers, count / runs,
                             bytes, count);
        Py_END_ALLOW_THREADS
        result = valid ? Py_NewRef(Py_None) : PyErr_NoMemory();
    } else if (run_numbers) {
        misfit();
    }
    free(run_numbers);
    return released(result, &syndromes, 1);
}

/* solve_rows(low, syndromes, numbers) returns the rows with the given numbers, as bytes. `syndromes` has the first
 * len(numbers) syndromes of an interleave from which all other rows have been subtracted. */
static PyObject *call_solve_rows(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long low;
    Py_ssize_t count;
    PyObject *syndromes, *sequence, *rows = NULL;
    if (!PyArg_ParseTuple(args, "KSO", &low, &syndromes, &sequence)) return NULL;
    uint64_t *locators = copy_numbers(sequence, &count);
    if (!locators) return NULL;
    const Py_ssize_t size = PyBytes_Size(syndromes);
    if (!count || size % (8 * count)) return free(locators), misfit();
    const size_t width = size / 8 / count;
    uint64_t *memory = malloc(8 * (width + 2) * (count + 1));
    rows = memory ? PyBytes_FromStringAndSize(NULL, size) : PyErr_NoMemory();
    for (Py_ssize_t j = 0; j < count; j++) locators[j]++; /* a row's locator is its number plus 1 */
    if (rows) solve_interleave(modulus_of(low), BYTES(syndromes), width, locators, count, memory, BYTES(rows));
    free(memory), free(locators);
    return rows;
}

/* roll(low, fingerprint, weight, leaving, entering, targets) slides a window as `roll_window` does. Returns the pair
 * (the window's last fingerprint, the number of bits moved to reach a target or 0 if none was reached). */
static PyObject *call_roll(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned long long low, given, weight;
    PyObject *leaving, *entering, *targets;
    if (!PyArg_ParseTuple(args, "KKKSSS", &low, &given, &weight, &leaving, &entering, &targets)) return NULL;
    const Py_ssize_t size = PyBytes_Size(leaving);
    if (PyBytes_Size(entering) != size || PyBytes_Size(targets) % 8) return misfit();
    uint8_t *filter = calloc(1 << FILTER_BITS >> 3, 1);
    if (!filter) return PyErr_NoMemory();
    uint64_t fingerprint = given;
    size_t steps;
    const uint8_t *out = BYTES(leaving), *in = BYTES(entering), *wanted = BYTES(targets);
    const size_t count = PyBytes_Size(targets) / 8;
    Py_BEGIN_ALLOW_THREADS
    steps = roll_window(low, &fingerprint, weight, out, in, 8 * size, wanted, count, filter);
    Py_END_ALLOW_THREADS
    free(filter);
    return Py_BuildValue("Kn", (unsigned long long)fingerprint, (Py_ssize_t)steps);
}

static PyMethodDef sidecar_calls[] = {
    {"power", call_power, METH_VARARGS, "Returns a power of an element of GF(2^64)."},
    {"evaluate", call_evaluate, METH_VARARGS, "Evaluates several polynomials over GF(2^64) at one point."},
    {"add_rows", call_add_rows, METH_VARARGS, "Adds rows to the Reed-Solomon syndromes of their interleaves."},
    {"solve_rows", call_solve_rows, METH_VARARGS, "Computes the missing rows of an interleave from its syndromes."},
    {"roll", call_roll, METH_VARARGS, "Slides a window bit by bit until its fingerprint is one of the targets."},
    {0},
};

int add_sidecar(PyObject *module) { return PyModule_AddFunctions(module, sidecar_calls); }
