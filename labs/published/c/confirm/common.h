// Each program here exits with 0 on a sound allocator. On a faulty one it exits with 1, crashes or hangs.
// It exits with 77 when it cannot run on this system. Compile with -fno-builtin, so that every call is made.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define KiB ((size_t)1 << 10)
#define MiB ((size_t)1 << 20)
#define GiB ((size_t)1 << 30)

#define LEAVE_UNLESS(condition, status, ...) \
    do { \
        if (!(condition)) { \
            fprintf(stderr, __VA_ARGS__); \
            fputc('\n', stderr); \
            _exit(status); \
        } \
    } while (0)
// CHECK states what the allocator owes, and NEED states what the system must provide.
#define CHECK(condition, ...) LEAVE_UNLESS(condition, 1, __VA_ARGS__)
#define NEED(condition, ...) LEAVE_UNLESS(condition, 77, __VA_ARGS__)

static inline pthread_t start(void *(*body)(void *), void *argument) {
    pthread_t thread;
    NEED(pthread_create(&thread, NULL, body, argument) == 0, "cannot start a thread");
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    pthread_join(thread, &result);
    return result;
}

// Reads one field of /proc/self/statm as bytes, without calling the allocator.
static inline long statm(int field) {
    char text[128] = {0}, *next = text;
    int file = open("/proc/self/statm", O_RDONLY);
    NEED(file >= 0 && read(file, text, sizeof text - 1) > 0, "cannot read /proc/self/statm");
    close(file);
    while (field--) strtol(next, &next, 10);
    return strtol(next, NULL, 10) * getpagesize();
}
static inline long mapped(void) { return statm(0); }
static inline long resident(void) { return statm(1); }

// Makes mmap and brk fail once the address space would exceed the given size. RLIM_INFINITY lifts the limit.
static inline void limit_address_space(rlim_t bytes) {
    NEED(setrlimit(RLIMIT_AS, &(struct rlimit){bytes, RLIM_INFINITY}) == 0, "cannot limit the address space");
}
