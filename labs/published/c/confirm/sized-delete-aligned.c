// A block from the aligned operator new may be deleted with its size and its alignment.
#include "common.h"
#include <dlfcn.h>

int main(void) {
    NEED(dlopen("libstdc++.so.6", RTLD_NOW | RTLD_GLOBAL), "cannot load libstdc++");
    void *(*operator_new)(size_t, size_t) = dlsym(RTLD_DEFAULT, "_ZnwmSt11align_val_t");
    void (*operator_delete)(void *, size_t, size_t) = dlsym(RTLD_DEFAULT, "_ZdlPvmSt11align_val_t");
    NEED(operator_new && operator_delete, "cannot find the operators");
    operator_delete(operator_new(16, 2 * MiB), 16, 2 * MiB);
}
