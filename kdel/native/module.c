/* kdel.native._kernel: the hot loops. Each job has a header that adds its calls to the module. */
#include "erasure_calls.h"
#include "align_calls.h"
#include "hash_calls.h"
#include "ladder/calls.h"

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1};

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && (add_erasure(module) < 0 || add_hashes(module) < 0 || add_ladder(module) < 0)) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    /* Tables are filled at import and a Kernel when it is made, and then only read. A call takes its items into a
     * tuple of bytes, which nothing can change, and writes only to memory of its own. */
    if (module && PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED) < 0) Py_CLEAR(module);
#endif
    return module;
}
