/* The Python module: a function for each kernel, run with the best instructions that this CPU has. */
#define Py_LIMITED_API 0x030B0000 /* one binary serves Python 3.11 and later */
#include "arguments.h"

/* The lists that variant.c makes. Each ends with a null, and one across lanes is the head of the other. */
extern const Kernel *const portable_one_lane[], *const portable_across_lanes[];
extern const Kernel *const avx2_one_lane[], *const avx2_across_lanes[];

typedef struct {
    const char *name;
    const Kernel *const *one_lane, *const *across_lanes;
    Index width;
} InstructionSet;

static const InstructionSet INSTRUCTION_SETS[] = {
    {"portable", portable_one_lane, portable_across_lanes, 2},
#if WITH_AVX2
    {"avx2", avx2_one_lane, avx2_across_lanes, 4},
#endif
};

/* How many of them, from the first, this CPU runs. */
static int usable_sets(void) {
#if WITH_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 2;
#endif
    return 1;
}

static const InstructionSet *instructions = INSTRUCTION_SETS;
static int most_threads;
static bool only_free_cores;

/* A group of larger matrices would crowd the caches, and their rows fill the registers anyway. */
enum { MAX_ENTRIES_ACROSS_LANES = 2048 };

static const Kernel *fastest(long number, const Task *task) {
    for (long n = 0; n <= number; n++) {
        if (!instructions->across_lanes[n]) return instructions->one_lane[number];
    }
    bool small = size_of(task, 'r') * size_of(task, 'u') <= MAX_ENTRIES_ACROSS_LANES;
    bool many = size_of(task, 'l') >= instructions->width;
    return (small && many ? instructions->across_lanes : instructions->one_lane)[number];
}

/* Every kernel's Python function. `self` is the kernel's place in the lists. */
static PyObject *call_kernel(PyObject *self, PyObject *const *objects, Py_ssize_t count) {
    long number = PyLong_AsLong(self);
    Call call;
    if (bind_call(&call, instructions->one_lane[number], objects, count)) {
        const Kernel *kernel = fastest(number, &call.task);
        int threads = most_threads;
        bool yielding = only_free_cores;
        PyThreadState *python = PyEval_SaveThread();
        Outcome outcome = run_task(kernel, &call.task, call.bytes, threads, yielding);
        PyEval_RestoreThread(python);
        if (outcome == NO_MEMORY) PyErr_NoMemory();
        if (outcome == BAD_SIZES) PyErr_Format(PyExc_ValueError, "the sizes given to %s do not fit", kernel->name);
    }
    release_call(&call);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing)) {
    const char *best = INSTRUCTION_SETS[usable_sets() - 1].name;
    return usable_sets() == 1 ? Py_BuildValue("(s)", best) : Py_BuildValue("(ss)", best, INSTRUCTION_SETS[0].name);
}

static PyObject *configure(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *name;
    int threads, yielding;
    if (!PyArg_ParseTuple(arguments, "sip", &name, &threads, &yielding)) return NULL;
    for (int n = 0; n < usable_sets(); n++) {
        if (!strcmp(name, INSTRUCTION_SETS[n].name)) {
            instructions = &INSTRUCTION_SETS[n];
            most_threads = threads;
            only_free_cores = yielding;
            return Py_NewRef(Py_None); /* Py_RETURN_NONE of 3.12's headers takes no reference, which 3.11 needs */
        }
    }
    return PyErr_Format(PyExc_ValueError, "this CPU does not run the instruction set '%s'", name);
}

static PyMethodDef FUNCTIONS[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "The names of those that this CPU runs, the best first."},
    {"configure", configure, METH_VARARGS, "Set the instruction set, the most threads, and whether they need free cores."},
    {0},
};

enum { MAX_KERNELS = 32 };

static int add_kernels(PyObject *module) {
    static PyMethodDef definitions[MAX_KERNELS];
    for (long number = 0; number < MAX_KERNELS && portable_one_lane[number]; number++) {
        const char *name = portable_one_lane[number]->name;
        definitions[number] = (PyMethodDef){name, (PyCFunction)(void (*)(void))call_kernel, METH_FASTCALL, NULL};
        PyObject *self = PyLong_FromLong(number);
        PyObject *function = self ? PyCFunction_New(&definitions[number], self) : NULL;
        int result = PyModule_AddObjectRef(module, name, function);
        Py_XDECREF(function);
        Py_XDECREF(self);
        if (result < 0) return -1;
    }
    return PyModule_AddStringConstant(module, "SOURCE_DIGEST", SOURCE_DIGEST);
}

static PyModuleDef_Slot SLOTS[] = {{Py_mod_exec, add_kernels}, {0}};
static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = FUNCTIONS, .m_slots = SLOTS};

__attribute__((visibility("default"))) PyObject *PyInit__native(void) { return PyModuleDef_Init(&MODULE); }
