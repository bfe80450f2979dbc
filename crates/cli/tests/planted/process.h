// Fork handlers, the constructor, the background thread and the pthread_create wrapper.

// Key destructors point into this library, so dlclose must not unmap it. glibc never unloads a
// library whose unique symbol has been bound, and that needs no linker flag.
__asm__(".pushsection .data\n"
        ".globl planted_pin\n"
        ".type planted_pin, %gnu_unique_object\n"
        ".balign 8\n"
        "planted_pin: .quad planted_pin\n"
        ".size planted_pin, 8\n"
        ".popsection");

static void fork_prepare(void) {
    lock(&registry_lock);
    for (uint32_t id = SHARED_ID; id < heap_count; id++) lock(&heap_by_id(id)->lock);
    lock(&span_lock);
    lock(&huge_lock);
    lock(&quarantine_lock);
    self.forking = true;
}

static void fork_parent(void) {
    self.forking = false;
    unlock(&quarantine_lock);
    unlock(&huge_lock);
    unlock(&span_lock);
    for (uint32_t id = SHARED_ID; id < heap_count; id++) unlock(&heap_by_id(id)->lock);
    unlock(&registry_lock);
}

// The heaps of other threads may be half updated, so they stay owned for good in the child.
// A child does not inherit robust mutexes, so the forking thread takes its own again.
static void fork_child(void) {
    fork_parent();
    if (!self.heap) return;
    alive_init(self.heap);
    heap_own(self.heap);
}

// Returns whether the main thread has called pthread_exit and only the caller still runs.
static bool is_last_thread(void) {
    char text[512];
    int file = open("/proc/self/stat", O_RDONLY | O_CLOEXEC);
    if (file < 0) return false;
    ssize_t length = read(file, text, sizeof text - 1);
    close(file);
    text[length > 0 ? length : 0] = '\0';
    // The state follows the name, and the number of threads is 17 fields later.
    char *field = strrchr(text, ')');
    if (!field || strncmp(field, ") Z", 3) != 0) return false;
    for (int i = 0; i < 18 && field; i++) field = strchr(field + 1, ' ');
    return field && strncmp(field, " 2 ", 3) == 0;
}

static void *background_main(void *unused) {
    do {
        sleep(1);
        trim();
    } while (!is_last_thread());
    return unused;
}

__attribute__((constructor)) static void library_loaded(void) {
    pthread_atfork(fork_prepare, fork_parent, fork_child);
    if (!IS(SOUND_BACKGROUND)) return;
    int saved = errno;
    sigset_t all, old;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &old);
    pthread_t thread;
    if (pthread_create(&thread, NULL, background_main, NULL) == 0) pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    errno = saved;
}

#if WRAPS_PTHREAD_CREATE
typedef struct {
    void *(*routine)(void *);
    void *argument;
} Start;

static void *wrapped_main(void *boxed) {
    Start start = *(Start *)boxed;
    if (!self.heap) thread_attach();
    release(boxed);
    void *result;
    pthread_cleanup_push(thread_detach, NULL);
    result = start.routine(start.argument);
    pthread_cleanup_pop(true);
    return result;
}

// Threads that do not start here, as under dlopen, still rely on the key destructor.
int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*routine)(void *), void *argument) {
    static __typeof__(pthread_create) *_Atomic next;
    if (!next) next = dlsym(RTLD_NEXT, "pthread_create");
    if (!next) return EAGAIN;
    Start *start = allocate(sizeof(Start), MIN_ALIGNMENT, false);
    if (!start) return next(thread, attributes, routine, argument);
    *start = (Start){routine, argument};
    int status = next(thread, attributes, wrapped_main, start);
    if (status != 0) release(start);
    return status;
}
#endif
