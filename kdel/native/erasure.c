/* Exports the weighted sums of erasure.h, from which parity frames are computed and lost frames are rebuilt. The Python
 * reference is `weighted_sums` in kdel/codes/algebra/__init__.py. */

#include "calls.h"
#include "erasure.h"

/* weighted_sums(frames, weights, size): returns, for each row of `weights`, the sum of row[i] * frames[i] in GF(2^8),
 * byte by byte. A row has one byte per frame. Each frame is cut, or padded with zeros, to `size` bytes. */
static PyObject *module_weighted_sums(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *frame_sequence, *weight_sequence;
    Py_ssize_t size;
    Items items, weights = {0}, sums = {0};
    if (!PyArg_ParseTuple(args, "OOn", &frame_sequence, &weight_sequence, &size)) return NULL;
    if (size < 0) return PyErr_Format(PyExc_ValueError, "cannot sum frames of %zd bytes", size);
    if (!take(&items, frame_sequence, ANY_SIZE)) return NULL;
    Frame *frames = allocate_zeros(items.count + 1, sizeof(Frame));
    if (frames && take(&weights, weight_sequence, items.count) && new_results(&sums, weights.count, size) &&
        sums.count) {
        for (Py_ssize_t i = 0; i < items.count; i++)
            frames[i] = (Frame){items.at[i], PyBytes_Size(PyTuple_GetItem(items.owner, i))};
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t from = 0; from < size; from += STRIP)
            for (Py_ssize_t row = 0; row < weights.count; row++)
                sum_strip(sums.at[row], frames, weights.at[row], items.count, from, Py_MIN(STRIP, size - from));
        Py_END_ALLOW_THREADS
    }
    free(frames), drop(&weights), drop(&items);
    return finish_results(&sums);
}

static PyMethodDef erasure_methods[] = {
    {"weighted_sums", module_weighted_sums, METH_VARARGS,
     "weighted_sums(frames, weights, size): for each row of weights, the sum of row[i] * frames[i] in GF(2^8)."},
    {0},
};

int add_erasure(PyObject *module) { return PyModule_AddFunctions(module, erasure_methods); }
