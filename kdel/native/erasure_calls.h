/* The compiled twin of algebra/erasure.py. */
#pragma once

#include "calls.h"
#include "erasure.h"

/* Where the bytes of each item of a tuple are. The caller frees the result. */
static Frame *checked_frames(PyObject *items) {
    Frame *frames = calloc(PyTuple_GET_SIZE(items) + 1, sizeof(Frame));
    if (!frames) PyErr_NoMemory();
    for (Py_ssize_t i = 0; frames && i < PyTuple_GET_SIZE(items); i++) {
        PyObject *item = PyTuple_GET_ITEM(items, i);
        if (!PyBytes_Check(item)) {
            PyErr_Format(PyExc_ValueError, "frame %zd is not bytes", i);
            free(frames);
            return NULL;
        }
        frames[i] = (Frame){BYTES(item), PyBytes_GET_SIZE(item)};
    }
    return frames;
}

static PyObject *module_weighted_sums(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *frame_sequence, *weight_sequence, *items;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "OOn", &frame_sequence, &weight_sequence, &size)) return NULL;
    if (size < 0) return PyErr_Format(PyExc_ValueError, "cannot sum frames of %zd bytes", size);
    if (!(items = PySequence_Tuple(frame_sequence))) return NULL;
    const Py_ssize_t count = PyTuple_GET_SIZE(items);
    Frame *frames = checked_frames(items);
    PyObject *weights = frames ? checked_items(weight_sequence, count) : NULL;
    PyObject *sums = weights ? blank_list(PyTuple_GET_SIZE(weights), size) : NULL;
    if (sums && PyList_GET_SIZE(sums)) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t from = 0; from < size; from += STRIP)
            for (Py_ssize_t row = 0; row < PyTuple_GET_SIZE(weights); row++)
                sum_strip(BYTES(PyList_GET_ITEM(sums, row)), frames, BYTES(PyTuple_GET_ITEM(weights, row)), count, from,
                          Py_MIN(STRIP, size - from));
        Py_END_ALLOW_THREADS
    }
    free(frames);
    Py_XDECREF(weights);
    Py_DECREF(items);
    return sums;
}

static PyMethodDef erasure_methods[] = {
    {"weighted_sums", module_weighted_sums, METH_VARARGS,
     "weighted_sums(frames, weights, size): for each row of weights, the sum of row[i] * frames[i] in GF(2^8)."},
    {0},
};

static int add_erasure(PyObject *module) { return PyModule_AddFunctions(module, erasure_methods); }
