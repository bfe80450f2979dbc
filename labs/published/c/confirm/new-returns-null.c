// The plain operator new must never return null. It throws, which ends a C program with SIGABRT.
#include "common.h"
#include <dlfcn.h>
#include <signal.h>

static void thrown(int unused) { _exit(0); }

int main(void) {
    NEED(dlopen("libstdc++.so.6", RTLD_NOW | RTLD_GLOBAL), "cannot load libstdc++");
    void *(*operator_new)(size_t) = dlsym(RTLD_DEFAULT, "_Znwm");
    NEED(operator_new, "cannot find operator new");
    signal(SIGABRT, thrown);
    CHECK(operator_new(SIZE_MAX / 4), "operator new returned null");
}
