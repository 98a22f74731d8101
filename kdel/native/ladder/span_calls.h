/* Exports span.h to Python, and checks the arguments. span.h defines the terms. The Python references are
 * `chain_frames`, `encode_span` and `decode_span` in kdel/stream/format1/batch.py. ladder.c includes this file after it has
 * defined the type Kernel. */
#pragma once

#include "../calls.h"
#include "span.h"

/* The Python type Kernel. add_ladder sets it. */
static PyObject *kernel_type;

/* Initialises `span` from Python arguments. `rows` has one byte per record, and `frame` is the first record's frame
 * number. `shape` holds the packed settings, the bytes of data in a frame, and (kernel, leading guard bits, record
 * length in bits) first for headers and then for frames.
 *
 * Returns 1, after which the caller must call free_span, or 0 with an exception set. */
static int read_span(Span *span, PyObject *shape, PyObject *rows, unsigned long long frame) {
    PyObject *kernels[2];
    Py_ssize_t settings_size;
    int size, lead[2], length[2];
    *span = (Span){.rows = BYTES(rows), .count = PyBytes_Size(rows), .frame = frame};
    if (!PyArg_ParseTuple(shape, "y#i(O!ii)(O!ii)", &span->settings, &settings_size, &size, kernel_type, kernels, lead,
                          length, kernel_type, kernels + 1, lead + 1, length + 1))
        return 0;
    if (settings_size != SETTINGS_SIZE || size < 1 || size >= 1 << 23) return misfit(), 0;
    for (int is_frame = 0; is_frame < 2; is_frame++) {
        Kernel *kernel = (Kernel *)kernels[is_frame];
        const int64_t content = is_frame ? size + TRAILER_SIZE : HEADER_SIZE, word = kernel->ladder.length;
        if (lead[is_frame] < 1 || lead[is_frame] > MAX_GUARD_BITS || length[is_frame] % 8 ||
            lead[is_frame] % kernel->ladder.unit ||
            length[is_frame] < lead[is_frame] + word || length[is_frame] > word + 2 * MAX_GUARD_BITS ||
            kernel->ladder.room < 8 * (1 + content))
            return free_span(span), misfit(), 0;
        span->kind[is_frame] = (Kind){&kernel->ladder,  &kernel->planes, lead[is_frame],
                                     length[is_frame], is_frame * size, is_frame ? size : SETTINGS_SIZE,
                                     is_frame ? 8 : 4};
        if (!make_planes(&kernel->ladder, &kernel->planes) || !make_kind(&span->kind[is_frame]))
            return free_span(span), PyErr_NoMemory(), 0;
    }
    return 1;
}

/* Returns how many of the span's records have the given row. */
static size_t rows_of(const Span *span, int row) {
    size_t count = 0;
    for (size_t i = 0; i < span->count; i++) count += span->rows[i] == row;
    return count;
}

/* chain_frames(data, size, chain): returns, as one bytes object, the chain hash before each frame of `size` bytes and
 * that frame's digest, and finally the chain hash after the last frame. `chain` is the chain hash before the first. */
static PyObject *module_chain_frames(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *data, *chain;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "SnS", &data, &size, &chain)) return NULL;
    if (size < 1 || PyBytes_Size(data) % size || PyBytes_Size(chain) != CHAIN_SIZE) return misfit();
    const size_t frames = PyBytes_Size(data) / size;
    PyObject *result = PyBytes_FromStringAndSize(NULL, frames * HASHES_SIZE + CHAIN_SIZE);
    if (!result) return NULL;
    uint8_t *hashes = memcpy(BYTES(result), BYTES(chain), CHAIN_SIZE), *bytes = BYTES(data);
    Py_BEGIN_ALLOW_THREADS
    chain_frames(hashes, bytes, frames, size);
    Py_END_ALLOW_THREADS
    return result;
}

/* encode_span(shape, rows, frame, data, parity, hashes): returns the encoded records as one bytes object, or None if a
 * record has no salt that passes the certificate. See read_span and encode_span for the arguments. */
static PyObject *module_encode_span(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *shape, *rows, *data, *parity, *hashes, *result = NULL;
    unsigned long long frame;
    Span span;
    if (!PyArg_ParseTuple(args, "O!SKSSS", &PyTuple_Type, &shape, &rows, &frame, &data, &parity, &hashes) ||
        !read_span(&span, shape, rows, frame))
        return NULL;
    const size_t headers = rows_of(&span, HEADER_ROW), frames = rows_of(&span, DATA_ROW), size = span.kind[1].data_size;
    if ((size_t)PyBytes_Size(data) != frames * size ||
        (size_t)PyBytes_Size(hashes) != frames * HASHES_SIZE + CHAIN_SIZE ||
        (size_t)PyBytes_Size(parity) != (span.count - headers - frames) * size)
        misfit();
    else
        result = PyBytes_FromStringAndSize(
            NULL, headers * (span.kind[0].length / 8) + (span.count - headers) * (span.kind[1].length / 8));
    if (result) {
        uint8_t *bytes[] = {BYTES(data), BYTES(parity), BYTES(hashes), BYTES(result)};
        int is_encoded;
        Py_BEGIN_ALLOW_THREADS
        is_encoded = encode_span(&span, bytes[0], bytes[1], bytes[2], bytes[3]);
        Py_END_ALLOW_THREADS
        if (!is_encoded) {
            Py_DECREF(result);
            result = Py_NewRef(Py_None);
        }
    }
    free_span(&span);
    return result;
}

/* decode_span(shape, rows, frame, bits, starts, only_intact): decodes records up to the first that fails. Returns their
 * number, their data, the chain hash before them and the chain hash after them; both hashes are empty if none was
 * decoded.
 *
 * `starts` has the bit position in `bits` of each record, and then that of whatever follows them, or -1. Each record
 * must have at least SLACK bytes of `bits` on either side. See read_span and decode_span for the other arguments. */
static PyObject *module_decode_span(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *shape, *rows, *bits, *start_tuple, *data = NULL, *result = NULL;
    unsigned long long frame;
    int only_intact;
    Span span;
    if (!PyArg_ParseTuple(args, "O!SKSO!p", &PyTuple_Type, &shape, &rows, &frame, &bits, &PyTuple_Type, &start_tuple,
                          &only_intact) ||
        !read_span(&span, shape, rows, frame))
        return NULL;
    int64_t *starts = allocate_zeros(span.count + 1, sizeof(int64_t));
    if (starts && (size_t)PyTuple_Size(start_tuple) != span.count + 1) misfit();
    for (size_t i = 0; i <= span.count && !PyErr_Occurred(); i++) {
        starts[i] = PyLong_AsLongLong(PyTuple_GetItem(start_tuple, i));
        const int64_t end = 8 * ((int64_t)PyBytes_Size(bits) - SLACK);
        const int fits =
            i < span.count ? starts[i] >= 8 * SLACK && starts[i] <= end - span.kind[span.rows[i] != 0].length
                           : starts[i] >= -1 && starts[i] <= end + 8 * SLACK;
        if (!fits && !PyErr_Occurred()) misfit();
    }
    if (!PyErr_Occurred()) data = PyBytes_FromStringAndSize(NULL, rows_of(&span, DATA_ROW) * span.kind[1].data_size);
    if (data) {
        uint8_t *first = BYTES(data), *out = first, *bytes = BYTES(bits), chains[2][CHAIN_SIZE];
        Py_ssize_t count;
        Py_BEGIN_ALLOW_THREADS
        count = decode_span(&span, bytes, starts, only_intact, &out, chains);
        Py_END_ALLOW_THREADS
        const Py_ssize_t link_size = count ? CHAIN_SIZE : 0;
        result = Py_BuildValue("nNy#y#", count, PySequence_GetSlice(data, 0, out - first), chains[0], link_size,
                               chains[1], link_size);
        Py_DECREF(data);
    }
    free(starts), free_span(&span);
    return result;
}

static PyMethodDef span_methods[] = {
    {"chain_frames", module_chain_frames, METH_VARARGS,
     "chain_frames(data, size, chain_hash): each frame's chain hash and digest."},
    {"encode_span", module_encode_span, METH_VARARGS, "encode_span(shape, rows, frame, data, parity, hashes): the records."},
    {"decode_span", module_decode_span, METH_VARARGS, "decode_span(shape, rows, frame, bits, starts, only_intact)."},
    {0},
};
