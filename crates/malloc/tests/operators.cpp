// Run with the library preloaded. With -DREPLACED the program has two operators of its own.
#include <dlfcn.h>

#include <cassert>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>

struct alignas(256) Aligned {
    char bytes[256];
};

static volatile size_t too_large = SIZE_MAX / 4;
static int calls;

#ifdef REPLACED
void *operator new(size_t size) { return calls++, (char *)malloc(size + 16) + 16; }
void operator delete(void *block) noexcept { calls++, free((char *)block - 16); }

int main() {
    delete[] new char[5];
    delete new (std::nothrow) long;
    delete new Aligned;
    assert(calls == 4);
}
#else
int main() {
    Dl_info where;
    assert(dladdr(dlsym(RTLD_DEFAULT, "_ZdaPvmSt11align_val_t"), &where) && strstr(where.dli_fname, "heapquake"));
    Aligned *several = new Aligned[3];
    assert((uintptr_t)several % 256 == 0);
    delete[] several;
    assert(!operator new(too_large, std::nothrow));

    std::set_new_handler([] {
        if (++calls == 3) std::set_new_handler(nullptr);
    });
    try {
        (void)operator new[](too_large);
        abort();
    } catch (const std::bad_alloc &) {
        assert(calls == 3);
    }
    std::set_new_handler([] { calls++, throw std::bad_alloc(); });
    assert(!operator new(too_large, std::align_val_t(64), std::nothrow) && calls == 4);
}
#endif
