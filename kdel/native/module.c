/* kdel.native._kernel: the hot loops. Each job has a header that adds its calls to the module. */
#include "erasure_calls.h"
#include "align_calls.h"
#include "hash_calls.h"
#include "ladder/calls.h"

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1};

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && (add_erasure(module) < 0 || add_align(module) < 0 || add_hashes(module) < 0 || add_ladder(module) < 0)) Py_CLEAR(module);
    return module;
}
