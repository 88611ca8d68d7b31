/* The Python module: a function for each kernel, run with the best instructions that this CPU has. */
#define Py_LIMITED_API 0x030B0000 /* one binary serves Python 3.11 and later */
#include "arguments.h"

/* The checksum of the sources, and then the objects that were linked. The build writes it. */
extern const char RECIPE[];

static const struct {
    const char *name;
    Index width; /* in doubles */
} SETS[] = {[PORTABLE] = {"portable", 2}, [AVX2] = {"avx2", 4}, [AVX512] = {"avx512", 8}};

/* A function of the module, and the variants of its kernel that were built. */
typedef struct {
    PyMethodDef definition;
    const Kernel *variants[SET_COUNT][LAYOUT_COUNT];
} Function;

enum { MAX_FUNCTIONS = 128 };
static Function functions[MAX_FUNCTIONS];
static int function_count;
static bool is_built[SET_COUNT];
static const char *refused_kernel;

void register_kernel(const Kernel *kernel, InstructionSet set, Layout layout) {
    int n = 0;
    while (n < function_count && strcmp(functions[n].definition.ml_name, kernel->name)) n++;
    if (n == MAX_FUNCTIONS || functions[n].variants[set][layout]) {
        refused_kernel = kernel->name;
        return;
    }
    if (n == function_count) functions[function_count++].definition.ml_name = kernel->name;
    functions[n].variants[set][layout] = kernel;
    is_built[set] = true;
}

/* Whether it was built, and this CPU and its operating system run it. */
static bool is_usable(InstructionSet set) {
#ifdef __x86_64__
    if (set >= AVX2 && !(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))) return false;
#ifndef IMITATE_AVX512
    if (set == AVX512 && !(__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))) return false;
    if (set == AVX512 && !(__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))) return false;
#endif
#endif
    return is_built[set];
}

/* What `configure` sets. */
static InstructionSet chosen_set;
static PyObject *most_threads; /* a function that gives their number, which only a large batch needs to know */
static bool only_free_cores;

/* A group of larger matrices would crowd the caches, and their rows fill the registers anyway. */
enum { MAX_ENTRIES_ACROSS_LANES = 2048 };

static bool is_faster_across_lanes(const Task *task) {
    bool small = size_of(task, 'r') * size_of(task, 'u') <= MAX_ENTRIES_ACROSS_LANES;
    return small && size_of(task, 'l') >= SETS[chosen_set].width;
}

/* Run it without the GIL, or set a Python exception. */
static void run_call(const Kernel *kernel, Call *call) {
    long threads = useful_threads(&call->task, call->bytes);
    if (threads > 1) {
        PyObject *count = Py_NewRef(most_threads), *answer = PyObject_CallNoArgs(count);
        Py_DECREF(count);
        long most = answer ? PyLong_AsLong(answer) : 0;
        Py_XDECREF(answer);
        if (PyErr_Occurred()) return;
        if (most < threads) threads = most;
    }
    bool yielding = only_free_cores;
    PyThreadState *python = PyEval_SaveThread();
    Outcome outcome = run_task(kernel, &call->task, threads, yielding);
    PyEval_RestoreThread(python);
    if (outcome == NO_MEMORY) PyErr_NoMemory();
    if (outcome == BAD_SIZES) PyErr_Format(PyExc_ValueError, "the sizes given to %s do not fit", kernel->name);
}

/* Every kernel's Python function. `self` is its place in `functions`. One that is also built in single precision takes
 * the precision of its first argument. */
static PyObject *call_kernel(PyObject *self, PyObject *const *objects, Py_ssize_t count) {
    if (!most_threads) return PyErr_Format(PyExc_RuntimeError, "no instruction set is chosen; call `compiled()` first");
    const Function *function = &functions[PyLong_AsLong(self)];
    const Kernel *const *layouts = function->variants[function->variants[EVERY_SET][ONE_LANE] ? EVERY_SET : chosen_set];
    bool single = layouts[LANES_IN_SINGLE] && count && is_single_complex(objects[0]);
    const Kernel *kernel = layouts[single ? LANES_IN_SINGLE : ONE_LANE];
    Call call;
    if (bind_call(&call, kernel, objects, count)) {
        bool across_lanes = layouts[LANES_IN_DOUBLE] && !single && is_faster_across_lanes(&call.task);
        run_call(across_lanes ? layouts[LANES_IN_DOUBLE] : kernel, &call);
    }
    release_call(&call);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing)) {
    PyObject *names = PyList_New(0);
    for (InstructionSet set = AVX512; names && set >= PORTABLE; set--) {
        if (!is_usable(set)) continue;
        PyObject *name = PyUnicode_FromString(SETS[set].name);
        if (!name || PyList_Append(names, name) < 0) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *configure(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *name;
    PyObject *threads;
    int yielding;
    if (!PyArg_ParseTuple(arguments, "sOp", &name, &threads, &yielding)) return NULL;
    for (InstructionSet set = PORTABLE; set < SET_COUNT; set++) {
        if (is_usable(set) && !strcmp(name, SETS[set].name)) {
            chosen_set = set;
            PyObject *before = most_threads;
            most_threads = Py_NewRef(threads);
            Py_XDECREF(before);
            only_free_cores = yielding;
            return Py_NewRef(Py_None); /* Py_RETURN_NONE of 3.12's headers takes no reference, which 3.11 needs */
        }
    }
    return PyErr_Format(PyExc_ValueError, "the instruction set '%s' is not built, or this CPU lacks it", name);
}

static PyMethodDef FUNCTIONS[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "Those that are built and that this CPU runs, the best first."},
    {"configure", configure, METH_VARARGS, "Set the instruction set, the most threads, and whether they need free cores."},
    {0},
};

static int add_kernels(PyObject *module) {
    if (refused_kernel) {
        PyErr_Format(PyExc_ImportError, "the kernel %s is defined twice, or is one too many", refused_kernel);
        return -1;
    }
    for (long number = 0; number < function_count; number++) {
        PyMethodDef *definition = &functions[number].definition;
        const char *name = definition->ml_name;
        *definition = (PyMethodDef){name, (PyCFunction)(void (*)(void))call_kernel, METH_FASTCALL, NULL};
        PyObject *self = PyLong_FromLong(number);
        PyObject *function = self ? PyCFunction_New(definition, self) : NULL;
        int result = PyModule_AddObjectRef(module, name, function);
        Py_XDECREF(function);
        Py_XDECREF(self);
        if (result < 0) return -1;
    }
    return PyModule_AddStringConstant(module, "RECIPE", RECIPE);
}

static PyModuleDef_Slot SLOTS[] = {{Py_mod_exec, add_kernels}, {0}};
static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = FUNCTIONS, .m_slots = SLOTS};

__attribute__((visibility("default"))) PyObject *PyInit__native(void) { return PyModuleDef_Init(&MODULE); }
