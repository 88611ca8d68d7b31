/* Sharing a large batch among threads.
 *
 * Threads live for one call, so a process may fork between calls. Each lane is computed by one thread with the same
 * instructions, so the result does not depend on their number.
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "kernel.h"

enum {
    MAX_THREADS = 16,
    BYTES_PER_THREAD = 1 << 19, /* of arguments: about 0.2 ms of work, several times what starting a thread costs */
};

/* The cores that this process may use and that nothing else is running on, counting the caller's own. */
static long free_cores(void) {
    long cores = sysconf(_SC_NPROCESSORS_ONLN), allowed = cores, running = 1;
#ifdef __linux__
    cpu_set_t affinity;
    if (sched_getaffinity(0, sizeof affinity, &affinity) == 0) allowed = CPU_COUNT(&affinity);
    FILE *load = fopen("/proc/loadavg", "re");
    if (load) {
        if (fscanf(load, "%*s %*s %*s %ld", &running) != 1) running = 1;
        fclose(load);
    }
#else
    double load;
    if (getloadavg(&load, 1) == 1 && load > 1) running = (long)load;
#endif
    long idle = cores - running;
    return idle + 1 < allowed ? idle + 1 : allowed;
}

typedef struct {
    pthread_t thread;
    const Kernel *kernel;
    Task *task;
    Outcome outcome;
} Worker;

/* Some x86 cores take a hundred cycles over a subnormal number, which single precision soon meets where a user's price
 * is near 0. So results that small are 0 while a kernel runs. */
static Outcome run_without_subnormals(const Kernel *kernel, Task *task) {
#ifdef __x86_64__
    enum { FLUSH_TO_ZERO = 1 << 15 };
    unsigned control = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(control | FLUSH_TO_ZERO);
    Outcome outcome = kernel->run(task);
    __builtin_ia32_ldmxcsr(control);
    return outcome;
#else
    return kernel->run(task);
#endif
}

static void *work(void *argument) {
    Worker *worker = argument;
    worker->outcome = run_without_subnormals(worker->kernel, worker->task);
    return NULL;
}

static long least(long a, long b) { return a < b ? a : b; }

long useful_threads(const Task *task, size_t bytes) { return least(bytes / BYTES_PER_THREAD, size_of(task, 'l')); }

Outcome run_task(const Kernel *kernel, Task *task, long threads, bool only_free_cores) {
    threads = least(threads, MAX_THREADS);
    if (threads > 1 && only_free_cores) threads = least(threads, free_cores());
    Worker workers[MAX_THREADS];
    int started = 0;
    for (; started < threads - 1; started++) { /* the lanes of a thread that cannot start go to the others */
        workers[started] = (Worker){.kernel = kernel, .task = task};
        if (pthread_create(&workers[started].thread, NULL, work, &workers[started]) != 0) break;
    }
    Outcome outcome = run_without_subnormals(kernel, task);
    for (int n = 0; n < started; n++) {
        pthread_join(workers[n].thread, NULL);
        if (outcome == DONE) outcome = workers[n].outcome;
    }
    return outcome;
}
