/* The calls of stream/format1/batch.py. ladder.c includes this once it has defined the type Kernel. */
#pragma once

#include "../calls.h"
#include "span.h"

static PyObject *kernel_type;

/* `shape` is the packed settings, the size of a frame's data, and (kernel, lead, length) for a beacon and a frame. */
static int read_run(Run *run, PyObject *shape, PyObject *rows, unsigned long long frame) {
    PyObject *kernels[2];
    Py_ssize_t settings_size;
    int size, lead[2], length[2];
    *run = (Run){.rows = BYTES(rows), .count = PyBytes_Size(rows), .frame = frame};
    if (!PyArg_ParseTuple(shape, "y#i(O!ii)(O!ii)", &run->settings, &settings_size, &size, kernel_type, kernels, lead,
                          length, kernel_type, kernels + 1, lead + 1, length + 1))
        return 0;
    if (settings_size != SETTINGS_SIZE || size < 1 || size >= 1 << 23) return misfit(), 0;
    for (int is_frame = 0; is_frame < 2; is_frame++) {
        Kernel *kernel = (Kernel *)kernels[is_frame];
        const int64_t content = is_frame ? size + TRAILER_SIZE : BEACON_SIZE, word = kernel->ladder.length;
        if (lead[is_frame] < 1 || lead[is_frame] > MAX_FENCE || length[is_frame] % 8 ||
            lead[is_frame] % kernel->ladder.unit ||
            length[is_frame] < lead[is_frame] + word || length[is_frame] > word + 2 * MAX_FENCE ||
            kernel->ladder.room < 8 * (1 + content))
            return free_run(run), misfit(), 0;
        run->kind[is_frame] = (Kind){&kernel->ladder,  &kernel->planes, lead[is_frame],
                                     length[is_frame], is_frame * size, is_frame ? size : SETTINGS_SIZE,
                                     is_frame ? 8 : 4};
        if (!make_planes(&kernel->ladder, &kernel->planes) || !make_kind(&run->kind[is_frame]))
            return free_run(run), PyErr_NoMemory(), 0;
    }
    return 1;
}

static size_t rows_of(const Run *run, int row) {
    size_t count = 0;
    for (size_t i = 0; i < run->count; i++) count += run->rows[i] == row;
    return count;
}

static PyObject *module_chain_frames(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *data, *link;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "SnS", &data, &size, &link)) return NULL;
    if (size < 1 || PyBytes_Size(data) % size || PyBytes_Size(link) != LINK_SIZE) return misfit();
    const size_t frames = PyBytes_Size(data) / size;
    PyObject *result = PyBytes_FromStringAndSize(NULL, frames * HASHES_SIZE + LINK_SIZE);
    if (!result) return NULL;
    uint8_t *hashes = memcpy(BYTES(result), BYTES(link), LINK_SIZE), *bytes = BYTES(data);
    Py_BEGIN_ALLOW_THREADS
    chain_frames(hashes, bytes, frames, size);
    Py_END_ALLOW_THREADS
    return result;
}

static PyObject *module_seal_span(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *shape, *rows, *data, *parity, *hashes, *result = NULL;
    unsigned long long frame;
    Run run;
    if (!PyArg_ParseTuple(args, "O!SKSSS", &PyTuple_Type, &shape, &rows, &frame, &data, &parity, &hashes) ||
        !read_run(&run, shape, rows, frame))
        return NULL;
    const size_t beacons = rows_of(&run, BEACON_ROW), frames = rows_of(&run, DATA_ROW), size = run.kind[1].data_size;
    if ((size_t)PyBytes_Size(data) != frames * size || (size_t)PyBytes_Size(hashes) != frames * HASHES_SIZE + LINK_SIZE ||
        (size_t)PyBytes_Size(parity) != (run.count - beacons - frames) * size)
        misfit();
    else
        result = PyBytes_FromStringAndSize(
            NULL, beacons * (run.kind[0].length / 8) + (run.count - beacons) * (run.kind[1].length / 8));
    if (result) {
        uint8_t *bytes[] = {BYTES(data), BYTES(parity), BYTES(hashes), BYTES(result)};
        int is_sealed;
        Py_BEGIN_ALLOW_THREADS
        is_sealed = seal_run(&run, bytes[0], bytes[1], bytes[2], bytes[3]);
        Py_END_ALLOW_THREADS
        if (!is_sealed) {
            Py_DECREF(result);
            result = Py_NewRef(Py_None);
        }
    }
    free_run(&run);
    return result;
}

static PyObject *module_open_span(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *shape, *rows, *bits, *places, *data = NULL, *result = NULL;
    unsigned long long frame;
    int only_intact;
    Run run;
    if (!PyArg_ParseTuple(args, "O!SKSO!p", &PyTuple_Type, &shape, &rows, &frame, &bits, &PyTuple_Type, &places,
                          &only_intact) ||
        !read_run(&run, shape, rows, frame))
        return NULL;
    int64_t *starts = zeros(run.count + 1, sizeof(int64_t));
    if (starts && (size_t)PyTuple_Size(places) != run.count + 1) misfit();
    for (size_t i = 0; i <= run.count && !PyErr_Occurred(); i++) {
        starts[i] = PyLong_AsLongLong(PyTuple_GetItem(places, i));
        const int64_t end = 8 * ((int64_t)PyBytes_Size(bits) - SLACK);
        const int fits = i < run.count ? starts[i] >= 8 * SLACK && starts[i] <= end - run.kind[run.rows[i] != 0].length
                                       : starts[i] >= -1 && starts[i] <= end + 8 * SLACK;
        if (!fits && !PyErr_Occurred()) misfit();
    }
    if (!PyErr_Occurred()) data = PyBytes_FromStringAndSize(NULL, rows_of(&run, DATA_ROW) * run.kind[1].data_size);
    if (data) {
        uint8_t *first = BYTES(data), *out = first, *bytes = BYTES(bits), links[2][LINK_SIZE];
        Py_ssize_t count;
        Py_BEGIN_ALLOW_THREADS
        count = open_run(&run, bytes, starts, only_intact, &out, links);
        Py_END_ALLOW_THREADS
        const Py_ssize_t link_size = count ? LINK_SIZE : 0;
        result = Py_BuildValue("nNy#y#", count, PySequence_GetSlice(data, 0, out - first), links[0], link_size,
                               links[1], link_size);
        Py_DECREF(data);
    }
    free(starts), free_run(&run);
    return result;
}

static PyMethodDef span_methods[] = {
    {"chain_frames", module_chain_frames, METH_VARARGS, "chain_frames(data, size, link): each frame's link and digest."},
    {"seal_span", module_seal_span, METH_VARARGS, "seal_span(shape, rows, frame, data, parity, hashes): the records."},
    {"open_span", module_open_span, METH_VARARGS, "open_span(shape, rows, frame, bits, starts, only_intact)."},
    {0},
};
