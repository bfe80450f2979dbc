// The thread that opened the library exits, and a new thread then allocates from it.
#include <dlfcn.h>

#include "common.h"

static void *(*its_malloc)(size_t);

static void *load(void *path) { return its_malloc = dlsym(dlopen(path, RTLD_NOW), "malloc"); }
static void *allocate(void *unused) { return its_malloc(16); }

int main(int count, char **arguments) {
    // The library must not be the process's malloc, so the program starts again without it.
    if (count == 1) {
        char *preloaded = getenv("LD_PRELOAD"), *path = strdup(preloaded && *preloaded ? preloaded : "libc.so.6");
        unsetenv("LD_PRELOAD");
        execl("/proc/self/exe", arguments[0], path, NULL);
    }
    NEED(join(start(load, arguments[1])), "cannot open the library");
    CHECK(join(start(allocate, NULL)), "malloc fails");
}
