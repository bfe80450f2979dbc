/* A program for `try`, and with -DLIBRARY an allocator for it. The variable HABIT changes what the allocator does. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#if defined LIBRARY || defined OWN_MALLOC
void *__libc_malloc(size_t size);

static int has(const char *habit) { return getenv("HABIT") && !strcmp(getenv("HABIT"), habit); }

void *malloc(size_t size) {
    if (size == 7777) {
        if (has("crash")) raise(SIGSEGV);
        if (has("exit")) _exit(3);
        if (has("hang")) pause();
        if (has("chatter")) write(1, "!", 1);
    }
    return __libc_malloc(size);
}

void __libc_free(void *block);
void free(void *block) { __libc_free(block); }
#endif

#ifndef LIBRARY
int main(int count, char **words) {
    const char *mode = count > 1 ? words[1] : "";
    struct sockaddr_un address = {AF_UNIX, "socket"};
    if (!strcmp(mode, "client")) {
        char byte;
        int line = socket(AF_UNIX, SOCK_STREAM, 0);
        return connect(line, (void *)&address, sizeof address) || read(line, &byte, 1) != 1;
    }
    if (!strcmp(mode, "server")) {
        usleep(100000);
        int door = socket(AF_UNIX, SOCK_STREAM, 0);
        unlink("socket");
        bind(door, (void *)&address, sizeof address);
        listen(door, 1);
        for (;;) {
            int line = accept(door, NULL, NULL);
            write(line, malloc(7777), 1);
        }
    }
    if (!strcmp(mode, "family")) {
        /* Three children share 20 MiB, and each hold 20 more until all of them do, and for a while after. */
        memset(malloc(20 << 20), 1, 20 << 20);
        int ready[2];
        pipe(ready);
        for (int child = 0; child < 3; child++)
            if (fork() == 0) write(ready[1], memset(malloc(20 << 20), 1, 20 << 20), 1), pause();
        for (char byte, child = 0; child < 3; child++) read(ready[0], &byte, 1);
        sleep(1);
    }
    if (!strcmp(mode, "pid")) printf("%d\n", getpid());
    free(malloc(7777));
}
#endif
