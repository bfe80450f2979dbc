/* fork waits for a flush of all streams, which waits for a getline, which needs memory. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int ends[2];

static void *read_a_line(void *stream) {
    char *line = NULL;
    size_t room = 0;
    getline(&line, &room, stream);
    return line;
}

static void *flush_all(void *unused) {
    fflush(NULL);
    return unused;
}

static void *write_later(void *unused) {
    static char line[60000];
    usleep(300000);
    memset(line, 'x', sizeof line - 1), line[sizeof line - 1] = '\n';
    write(ends[1], line, sizeof line);
    return unused;
}

int main(void) {
    pthread_t thread;
    alarm(5);
    pipe(ends);
    pthread_create(&thread, NULL, read_a_line, fdopen(ends[0], "r"));
    usleep(300000);
    pthread_create(&thread, NULL, flush_all, NULL);
    usleep(300000);
    pthread_create(&thread, NULL, write_later, NULL);
    fork();
    _exit(0);
}
