/* Checking Python's arguments against a kernel's description. No kernel sees a pointer that has not passed here. */
#pragma once

#include <Python.h>
#include <string.h>

#include "kernel.h"

typedef struct {
    Task task;
    _Alignas(8) char record[MAX_ARGUMENTS * sizeof(StridedComplex)];
    Py_buffer views[MAX_ARGUMENTS];
    void *copies[MAX_ARGUMENTS]; /* of inputs that were strided or misaligned */
    int held;
    size_t bytes;
} Call;

static const struct {
    const char *name, *format, *other_format;
    Py_ssize_t size, alignment;
} ELEMENTS[] = {
    [FLAGS_IN] = {"bool", "?", "?", 1, 1},
    [WORDS_IN] = {"int32", "i", "l", 4, 4},
    [SINGLE_REALS_IN] = {"float32", "f", "f", 4, 4},
    [STRIDED_COMPLEX_IN] = {"complex128", "Zd", "Zd", 16, 1},
    [WORDS_OUT] = {"int32", "i", "l", 4, 4},
    [SINGLE_REALS_OUT] = {"float32", "f", "f", 4, 4},
    [INTEGERS_IN] = {"int64", "l", "q", 8, 8},
    [REALS_IN] = {"float64", "d", "d", 8, 8},
    [COMPLEX_IN] = {"complex128", "Zd", "Zd", 16, 8},
    [SINGLE_COMPLEX_IN] = {"complex64", "Zf", "Zf", 8, 4},
    [FLAGS_OUT] = {"bool", "?", "?", 1, 1},
    [INTEGERS_OUT] = {"int64", "l", "q", 8, 8},
    [REALS_OUT] = {"float64", "d", "d", 8, 8},
    [COMPLEX_OUT] = {"complex128", "Zd", "Zd", 16, 8},
    [SINGLE_COMPLEX_OUT] = {"complex64", "Zf", "Zf", 8, 4},
};

static bool has_type(const Py_buffer *view, Type type) {
    const char *format = view->format ? view->format : "B";
    if (*format == '@' || *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>')) format++;
    bool named = !strcmp(format, ELEMENTS[type].format) || !strcmp(format, ELEMENTS[type].other_format);
    return named && view->itemsize == ELEMENTS[type].size;
}

/* Anything that is no array is left for `bind_call` to refuse. */
static bool is_single_complex(PyObject *object) {
    Py_buffer view;
    if (PyObject_GetBuffer(object, &view, PyBUF_RECORDS_RO) < 0) {
        PyErr_Clear();
        return false;
    }
    bool is_single = has_type(&view, SINGLE_COMPLEX_IN);
    PyBuffer_Release(&view);
    return is_single;
}

/* The first array to have an axis fixes its length. Only the lanes may be empty. */
static bool check_shape(Task *task, const Argument *argument, const Py_buffer *view) {
    int axes = (int)strlen(argument->shape);
    if (view->ndim != axes) {
        PyErr_Format(PyExc_ValueError, "%s has %d axes, not %d", argument->name, view->ndim, axes);
        return false;
    }
    for (int axis = 0; axis < axes; axis++) {
        char label = argument->shape[axis];
        Index length = view->shape[axis], expected = label <= '9' ? label - '0' : size_of(task, label);
        if (length == 0 && label != 'l') {
            PyErr_Format(PyExc_ValueError, "axis %d of %s is empty", axis, argument->name);
            return false;
        }
        if (expected < 0) {
            task->sizes[label - 'a'] = length;
        } else if (length != expected) {
            PyErr_Format(
                PyExc_ValueError, "axis %d of %s has length %zd, not %zd", axis, argument->name, length, expected
            );
            return false;
        }
    }
    return true;
}

static bool bind_array(Call *call, const Argument *argument, PyObject *object, void **pointer) {
    bool written = argument->type >= FLAGS_OUT;
    Py_buffer *view = &call->views[call->held];
    if (PyObject_GetBuffer(object, view, written ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0) return false;
    void **copy = &call->copies[call->held++];
    *copy = NULL;
    if (!has_type(view, argument->type)) {
        PyErr_Format(PyExc_TypeError, "%s must be an array of %s", argument->name, ELEMENTS[argument->type].name);
        return false;
    }
    if (!check_shape(&call->task, argument, view)) return false;
    call->bytes += view->len;
    *pointer = view->buf;
    if (argument->type == STRIDED_COMPLEX_IN) return true;
    if (PyBuffer_IsContiguous(view, 'C') && (uintptr_t)view->buf % ELEMENTS[argument->type].alignment == 0) return true;
    if (written) {
        PyErr_Format(PyExc_ValueError, "%s must be contiguous and aligned", argument->name);
        return false;
    }
    *pointer = *copy = PyMem_Malloc(view->len);
    if (!*copy) PyErr_NoMemory();
    return *copy && PyBuffer_ToContiguous(*copy, view, view->len, 'C') == 0;
}

static bool bind_argument(Call *call, const Argument *argument, PyObject *object) {
    char *field = call->record + argument->offset;
    if (argument->type == NUMBER) {
        double number = PyFloat_AsDouble(object);
        memcpy(field, &number, sizeof number);
        return !PyErr_Occurred();
    }
    if (argument->type == INTEGER) {
        Index integer = PyNumber_AsSsize_t(object, PyExc_OverflowError);
        memcpy(field, &integer, sizeof integer);
        return !PyErr_Occurred();
    }
    void *pointer = NULL;
    bool absent = argument->optional && object == Py_None;
    if (!absent && !bind_array(call, argument, object, &pointer)) return false;
    memcpy(field, &pointer, sizeof pointer);
    if (argument->type == STRIDED_COMPLEX_IN) {
        memcpy(field + offsetof(StridedComplex, strides), call->views[call->held - 1].strides, sizeof(Index[3]));
    }
    return true;
}

/* Fill `call`, or set a Python exception. Either way, `release_call` must follow. */
static bool bind_call(Call *call, const Kernel *kernel, PyObject *const *objects, Py_ssize_t count) {
    call->held = 0;
    call->bytes = 0;
    call->task.arguments = call->record;
    atomic_init(&call->task.next_lane, 0);
    for (int axis = 0; axis < 26; axis++) call->task.sizes[axis] = -1;
    Py_ssize_t expected = 0;
    while (kernel->arguments[expected].name) expected++;
    if (count != expected) {
        PyErr_Format(PyExc_TypeError, "%s takes %zd arguments, not %zd", kernel->name, expected, count);
        return false;
    }
    for (Py_ssize_t n = 0; n < count; n++) {
        if (!bind_argument(call, &kernel->arguments[n], objects[n])) return false;
    }
    return true;
}

static void release_call(Call *call) {
    for (int n = 0; n < call->held; n++) {
        PyMem_Free(call->copies[n]);
        PyBuffer_Release(&call->views[n]);
    }
}
