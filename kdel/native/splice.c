/* Bit-level operations on the records of a stream of format 1: cutting bits out of the input, adding guard bits, and
 * finding where records start. The Python references are `cut_out`, `add_guards` and `find_starts` in
 * kdel/stream/format1/envelope.py.
 *
 * A record is a codeword between guard bits: a run of ones before it, and a run of zeros after it. */

#include "calls.h"

/* Copies `bits` bits of `data`, from bit `start` on, to `out`, and pads the last byte with zeros. `bits` must be at
 * least 1. It reads only the bytes that hold those bits, so `data` needs no SLACK. */
HOT void copy_bits(uint8_t *restrict out, const uint8_t *restrict data, size_t start, size_t bits) {
    const uint8_t *from = data + start / 8;
    const size_t size = bytes_for(bits), touched = bytes_for(start % 8 + bits);
    const unsigned shift = start % 8;
    const uint64_t high = 0x0101010101010101ull * (0xFF << shift & 0xFF);
    size_t i = 0;
    for (; i + 9 <= size; i += 8) {
        uint64_t own = LITTLE_END(load64(from + i)), next = LITTLE_END(load64(from + i + 1));
        store64(out + i, LITTLE_END((own << shift & high) | (next >> (8 - shift) & ~high)));
    }
    for (; i < size; i++) out[i] = from[i] << shift | (i + 1 < touched ? from[i + 1] >> (8 - shift) : 0);
    out[size - 1] &= 0xFF << (8 * size - bits);
}

/* cut_out(data, starts, bits): returns, for each bit position in `starts`, the `bits` bits of `data` from there on. */
static PyObject *module_cut_out(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *data, *sequence;
    Items results = {0};
    Py_ssize_t bits;
    if (!PyArg_ParseTuple(args, "SOn", &data, &sequence, &bits) || !(sequence = PySequence_Tuple(sequence)))
        return NULL;
    const Py_ssize_t count = PyTuple_Size(sequence);
    Py_ssize_t *starts = allocate_zeros(count + 1, sizeof(Py_ssize_t));
    for (Py_ssize_t i = 0; i < count && !PyErr_Occurred(); i++) {
        starts[i] = PyLong_AsSsize_t(PyTuple_GetItem(sequence, i));
        if (starts[i] < 0 || bits < 1 || starts[i] > 8 * PyBytes_Size(data) - bits)
            PyErr_Format(PyExc_ValueError, "the data has no %zd bits at %zd", bits, starts[i]);
    }
    if (!PyErr_Occurred() && new_results(&results, count, bytes_for(bits))) {
        const uint8_t *bytes = BYTES(data);
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count; i++) copy_bits(results.at[i], bytes, starts[i], bits);
        Py_END_ALLOW_THREADS
    }
    free(starts);
    Py_DECREF(sequence);
    return finish_results(&results);
}

/* Writes `ones` one bits and then the `bits` bits of `word` to `out`. `ones` must be at least 1. The trailing guard
 * bits are not written, so that part of `out` must already be zero. */
HOT void write_guarded(uint8_t *out, const uint8_t *word, size_t bits, size_t ones) {
    Writer writer = {out, 0, 0};
    for (; ones > 8; ones -= 8) push_bits(&writer, 0xFF, 8);
    push_bits(&writer, (1 << ones) - 1, ones);
    push_span(&writer, word, 0, bits);
}

/* add_guards(words, bits, ones, size): returns a record of `size` bytes for each codeword of `bits` bits, made of
 * `ones` one bits, the codeword, and zeros. */
static PyObject *module_add_guards(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *sequence;
    Items items, results = {0};
    int bits, ones, size;
    if (!PyArg_ParseTuple(args, "Oiii", &sequence, &bits, &ones, &size)) return NULL;
    if (bits < 1 || ones < 1 || (int64_t)bits + ones > 8 * (int64_t)size)
        return PyErr_Format(PyExc_ValueError, "%d ones and %d bits do not fit %d bytes", ones, bits, size);
    if (!take(&items, sequence, bytes_for(bits))) return NULL;
    uint8_t *word = allocate_zeros(2, (size_t)size + SLACK);
    if (word && new_results(&results, items.count, size)) {
        Py_BEGIN_ALLOW_THREADS
        uint8_t *record = word + size + SLACK;
        for (Py_ssize_t i = 0; i < items.count; i++) {
            memcpy(word, items.at[i], bytes_for(bits));
            write_guarded(record, word, bits, ones);
            memcpy(results.at[i], record, size);
        }
        Py_END_ALLOW_THREADS
    }
    free(word);
    drop(&items);
    return finish_results(&results);
}

/* Returns the first bit position from `start` on, and before `limit`, at which the next `width` bits equal `pattern`.
 * Returns -1 if there is none. */
static int64_t find_bits(const uint8_t *bits, int64_t start, int64_t limit, uint64_t pattern, unsigned width) {
    for (; start < limit; start++)
        if (get_bits(bits, start, width) == pattern) return start;
    return -1;
}

/* find_starts(data, start, end, kinds, shapes, has_edits): returns a list of the bit positions at which consecutive
 * records begin, starting with `start`. The list stops where the bits before `end` no longer suffice, and its last
 * entry is -1 if no further record was found. `data` must have SLACK bytes after bit `end`.
 *
 * kinds[i] is the index into `shapes` of record i. A shape is (body, length, slack) in bits: where the codeword ends,
 * where the record ends, and how far from there the next record is looked for. After deletions, the next record begins
 * at the first 1 after `body`. If `has_edits` is set, insertions or flips may have put a stray 1 there, so when that 1
 * is not where expected, an intact boundary of MIN_ZEROS zeros and MIN_ONES ones is preferred. */
static PyObject *module_find_starts(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { MIN_ZEROS = 8, MIN_ONES = 9, MAX_SHAPES = 8 };
    PyObject *data, *kinds, *shapes;
    long long start, end;
    int has_edits, body[MAX_SHAPES], length[MAX_SHAPES], slack[MAX_SHAPES];
    if (!PyArg_ParseTuple(args, "SLLSO!p", &data, &start, &end, &kinds, &PyTuple_Type, &shapes, &has_edits))
        return NULL;
    const Py_ssize_t count = PyTuple_Size(shapes);
    if (count > MAX_SHAPES || start < 0 || start > end || end > 8 * ((int64_t)PyBytes_Size(data) - SLACK))
        return misfit();
    for (Py_ssize_t i = 0; i < count; i++) {
        if (!PyArg_Parse(PyTuple_GetItem(shapes, i), "(iii)", body + i, length + i, slack + i)) return NULL;
        if (slack[i] < 0 || body[i] < 1 || length[i] < body[i]) return misfit();
    }
    const uint8_t *bits = BYTES(data), *kind = BYTES(kinds), *last = kind + PyBytes_Size(kinds);
    PyObject *starts = PyList_New(0);
    for (; starts; kind++) {
        PyObject *number = PyLong_FromLongLong(start);
        if (!number || PyList_Append(starts, number) < 0 || (kind < last && *kind >= count && !misfit()))
            Py_CLEAR(starts);
        Py_XDECREF(number);
        if (!starts || kind == last || start < 0) break;
        const int64_t stop = start + body[*kind], usual = start + length[*kind], limit = usual + slack[*kind];
        if (limit + MIN_ZEROS + MIN_ONES > end) break;
        start = find_bits(bits, stop, limit, 1, 1);
        if (!has_edits || start == usual) continue;
        const int64_t boundary =
            find_bits(bits, Py_MAX(0, stop - slack[*kind]), limit + 1, (1 << MIN_ONES) - 1, MIN_ZEROS + MIN_ONES);
        if (boundary >= 0) start = boundary + MIN_ZEROS;
    }
    return starts;
}

static PyMethodDef splice_methods[] = {
    {"find_starts", module_find_starts, METH_VARARGS, "find_starts(data, start, end, kinds, shapes, has_edits)."},
    {"cut_out", module_cut_out, METH_VARARGS, "cut_out(data, starts, bits): that many bits from each start."},
    {"add_guards", module_add_guards, METH_VARARGS, "add_guards(words, bits, ones, size): ones, each word, and zeros."},
    {0},
};

int add_splice(PyObject *module) { return PyModule_AddFunctions(module, splice_methods); }
