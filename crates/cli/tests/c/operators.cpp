// A program that uses each form of `new` and `delete`, with sizes from 7001 up. With -DLIBRARY it is an allocator
// whose plain operators bypass malloc and whose others call it, and with -DPLUG_IN a plug-in for a C program.
#include <cstdlib>
#include <new>

#ifdef LIBRARY
extern "C" void *__libc_malloc(size_t), __libc_free(void *);
void *operator new(size_t size, const std::nothrow_t &) noexcept { return __libc_malloc(size); }
void *operator new(size_t size) { return __libc_malloc(size) ?: throw std::bad_alloc(); }
void *operator new[](size_t size) { return malloc(size) ?: throw std::bad_alloc(); }
void operator delete(void *block) noexcept { __libc_free(block); }
void operator delete(void *block, size_t) noexcept { __libc_free(block); }
void operator delete[](void *block) noexcept { free(block); }
#else
extern "C" int use_operators() {
    volatile size_t impossible = ~size_t(0) / 4;
    try {
        operator delete(operator new(impossible));
        return 1;
    } catch (const std::bad_alloc &) {
    }
    if (operator new(impossible, std::nothrow)) return 2;
    operator delete(operator new(7001));
    operator delete(operator new(7002), 7002);
    operator delete[](operator new[](7003));
    operator delete(operator new(7004, std::nothrow), std::nothrow);
    operator delete(operator new(7040, std::align_val_t(64)), std::align_val_t(64));
    return 0;
}
#ifndef PLUG_IN
int main() { return use_operators(); }
#endif
#endif
