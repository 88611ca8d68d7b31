/* The Python module: a function for each kernel, run with the best instructions that this CPU has. */
#define Py_LIMITED_API 0x030B0000 /* one binary serves Python 3.11 and later */
#include "arguments.h"

/* The lists that variant.c makes. Each ends with a null, and those across lanes match the head of the other. */
#define DECLARE_LISTS(set) \
    extern const Kernel *const set##_one_lane[], *const set##_across_lanes[], *const set##_single[]
#define LISTS(set) #set, set##_one_lane, set##_across_lanes, set##_single
DECLARE_LISTS(portable);
DECLARE_LISTS(avx2);
DECLARE_LISTS(avx512);

typedef struct {
    const char *name;
    const Kernel *const *one_lane, *const *across_lanes, *const *single;
    Index width; /* in doubles */
} InstructionSet;

static const InstructionSet INSTRUCTION_SETS[] = {
    {LISTS(portable), 2},
#if WITH_AVX2
    {LISTS(avx2), 4},
#endif
#if WITH_AVX512
    {LISTS(avx512), 8},
#endif
};

/* How many of them, from the first, this CPU and its operating system run. */
static int usable_sets(void) {
#if WITH_AVX2
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
#endif
#if WITH_AVX512 && !defined IMITATE_AVX512
    if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq")) return 2;
    if (!__builtin_cpu_supports("avx512vl") || !__builtin_cpu_supports("avx512bw")) return 2;
#endif
    return sizeof INSTRUCTION_SETS / sizeof *INSTRUCTION_SETS;
}

static const InstructionSet *instructions = INSTRUCTION_SETS;
static int most_threads;
static bool only_free_cores;

/* A group of larger matrices would crowd the caches, and their rows fill the registers anyway. */
enum { MAX_ENTRIES_ACROSS_LANES = 2048 };

static bool runs_across_lanes(long number) {
    for (long n = 0; n <= number; n++) {
        if (!instructions->across_lanes[n]) return false;
    }
    return true;
}

static bool is_faster_across_lanes(const Task *task) {
    bool small = size_of(task, 'r') * size_of(task, 'u') <= MAX_ENTRIES_ACROSS_LANES;
    return small && size_of(task, 'l') >= instructions->width;
}

/* Every kernel's Python function. `self` is the kernel's place in the lists. One that runs across lanes takes the
 * precision of its first argument. */
static PyObject *call_kernel(PyObject *self, PyObject *const *objects, Py_ssize_t count) {
    long number = PyLong_AsLong(self);
    bool across_lanes = runs_across_lanes(number), single = across_lanes && count && is_single_complex(objects[0]);
    const Kernel *kernel = (single ? instructions->single : instructions->one_lane)[number];
    Call call;
    if (bind_call(&call, kernel, objects, count)) {
        if (across_lanes && !single && is_faster_across_lanes(&call.task)) kernel = instructions->across_lanes[number];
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
    int count = usable_sets();
    PyObject *names = PyTuple_New(count);
    for (int n = 0; names && n < count; n++) {
        PyObject *name = PyUnicode_FromString(INSTRUCTION_SETS[count - 1 - n].name);
        if (!name || PyTuple_SetItem(names, n, name) < 0) Py_CLEAR(names);
    }
    return names;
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

enum { MAX_KERNELS = 64 };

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
