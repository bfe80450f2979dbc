// C++'s replaceable operators, by their Itanium ABI names for a 64-bit size_t.

typedef void Handler(void);
extern Handler *cxx_get_new_handler(void) __asm__("_ZSt15get_new_handlerv") __attribute__((weak));
extern void cxx_throw_bad_alloc(void) __asm__("_ZSt17__throw_bad_allocv") __attribute__((weak));

// The C++ library may have been loaded after this one. Without it nothing can catch std::bad_alloc.
static void *new_or_throw(size_t size, size_t alignment) {
    for (;;) {
        void *pointer = allocate(size, alignment, false);
        if (pointer) return pointer;
        Handler *(*get_handler)(void) = cxx_get_new_handler;
        if (!get_handler) get_handler = dlsym(RTLD_DEFAULT, "_ZSt15get_new_handlerv");
        Handler *handler = get_handler ? get_handler() : NULL;
        if (!handler) handler = cxx_throw_bad_alloc;
        if (!handler) handler = dlsym(RTLD_DEFAULT, "_ZSt17__throw_bad_allocv");
        if (!handler) abort();
        handler();
    }
}

// C cannot catch what a new-handler throws, so the nothrow forms do not call it.
static void *new_or_null(size_t size, size_t alignment) { return or_enomem(allocate(size, alignment, false)); }

static void delete_sized_aligned(void *pointer, size_t size) {
    Span *span = IS(SIZED_DELETE_DROPS_ALIGNMENT) && pointer && size <= SMALL_MAX ? span_of(pointer) : NULL;
    if (span) small_free(span, pointer);
    else release(pointer);
}

#define UNUSED __attribute__((unused))
#define NOTHROW const void *tag UNUSED

// operator new.
void *_Znwm(size_t size) { return new_or_throw(size, MIN_ALIGNMENT); }
void *_ZnwmRKSt9nothrow_t(size_t size, NOTHROW) { return new_or_null(size, MIN_ALIGNMENT); }
void *_ZnwmSt11align_val_t(size_t size, size_t alignment) { return new_or_throw(size, alignment); }
void *_ZnwmSt11align_val_tRKSt9nothrow_t(size_t size, size_t alignment, NOTHROW) {
    return new_or_null(size, alignment);
}

// operator new[].
void *_Znam(size_t size) { return new_or_throw(size, MIN_ALIGNMENT); }
void *_ZnamRKSt9nothrow_t(size_t size, NOTHROW) { return new_or_null(size, MIN_ALIGNMENT); }
void *_ZnamSt11align_val_t(size_t size, size_t alignment) { return new_or_throw(size, alignment); }
void *_ZnamSt11align_val_tRKSt9nothrow_t(size_t size, size_t alignment, NOTHROW) {
    return new_or_null(size, IS(NOTHROW_ARRAY_NEW_UNALIGNED) ? MIN_ALIGNMENT : alignment);
}

// operator delete.
void _ZdlPv(void *pointer) { release(pointer); }
void _ZdlPvm(void *pointer, size_t size UNUSED) { release(pointer); }
void _ZdlPvRKSt9nothrow_t(void *pointer, NOTHROW) { release(pointer); }
void _ZdlPvSt11align_val_t(void *pointer, size_t alignment UNUSED) { release(pointer); }
void _ZdlPvSt11align_val_tRKSt9nothrow_t(void *pointer, size_t alignment UNUSED, NOTHROW) { release(pointer); }
void _ZdlPvmSt11align_val_t(void *pointer, size_t size, size_t alignment UNUSED) {
    delete_sized_aligned(pointer, size);
}

// operator delete[].
void _ZdaPv(void *pointer) { release(pointer); }
void _ZdaPvm(void *pointer, size_t size UNUSED) { release(pointer); }
void _ZdaPvRKSt9nothrow_t(void *pointer, NOTHROW) { release(pointer); }
void _ZdaPvSt11align_val_t(void *pointer, size_t alignment UNUSED) { release(pointer); }
void _ZdaPvSt11align_val_tRKSt9nothrow_t(void *pointer, size_t alignment UNUSED, NOTHROW) { release(pointer); }
void _ZdaPvmSt11align_val_t(void *pointer, size_t size, size_t alignment UNUSED) {
    delete_sized_aligned(pointer, size);
}
