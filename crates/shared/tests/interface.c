/* Calls every function of the header, and sees every refusal that one program can bring about. */
#define _DEFAULT_SOURCE
#include <assert.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "heapquake_shared.h"

#define OK(call) assert((call) == HQ_OK)

static hq_offset text(hq_heap *heap, const char *words) {
    hq_offset block;
    OK(hq_allocate(heap, strlen(words) + 1, 0, &block));
    strcpy((char *)hq_pointer(heap, block), words);
    return block;
}

static void opening(const char *path, const char *own_program) {
    hq_heap *heap;
    struct stat file;
    char name[64];
    unlink(path);
    assert(hq_open(path, 0, 0, &heap) == HQ_SYSTEM && errno == ENOENT && strstr(hq_last_error(), path));
    assert(hq_open(path, 100, 0, &heap) == HQ_BAD_ARGUMENT && hq_open(NULL, 0, 0, &heap) == HQ_BAD_ARGUMENT);
    assert(hq_open(own_program, 0, 0, &heap) != HQ_OK && hq_open_named("a/b", 0, 0, &heap) == HQ_BAD_ARGUMENT);
    OK(hq_open(path, 1 << 16, 0640, &heap));
    hq_close(heap);
    assert(stat(path, &file) == 0 && (file.st_mode & 0777) == 0640 && truncate(path, 30000) == 0);
    assert(hq_open(path, 0, 0, &heap) == HQ_BAD_FILE);

    snprintf(name, sizeof name, "heapquake-test-%d", (int)getpid());
    OK(hq_open_named(name, 1 << 16, 0, &heap));
    OK(hq_remove_named(name));
    assert(hq_remove_named(name) == HQ_SYSTEM);
    hq_close(heap);
    hq_close(NULL);
}

static void count_used(void *count, uint64_t start, size_t size, int is_free) {
    assert(start % 16 == 8 && size >= 32);
    *(size_t *)count += !is_free;
}

static void blocks(hq_heap *heap) {
    hq_offset block = text(heap, "moved"), neighbour = text(heap, ""), aligned;
    size_t len, used = 0;
    OK(hq_reallocate(heap, block, 5000, 0, &block));
    OK(hq_len_of(heap, block, &len));
    assert(len == 5000 && !strcmp((char *)hq_pointer(heap, block), "moved"));
    assert(hq_offset_of(heap, hq_pointer(heap, block)) == block && !hq_offset_of(heap, &len) && !hq_pointer(heap, 0));
    OK(hq_allocate(heap, 1, 4096, &aligned));
    assert((uintptr_t)hq_pointer(heap, aligned) % 4096 == 0);
    OK(hq_walk(heap, count_used, &used));
    assert(used == 3);
    assert(hq_allocate(heap, 1, 48, &aligned) == HQ_BAD_ARGUMENT && hq_allocate(heap, 1, 0, NULL) == HQ_BAD_ARGUMENT);
    assert(hq_allocate(heap, SIZE_MAX, 0, &aligned) == HQ_FULL && hq_reallocate(heap, block, 1 << 30, 0, &block) == HQ_FULL);
    OK(hq_free(heap, block));
    assert(hq_free(heap, block) == HQ_NOT_A_BLOCK && hq_adopt(heap, block) == HQ_NOT_A_BLOCK);
    assert(hq_free(NULL, neighbour) == HQ_BAD_ARGUMENT);
    OK(hq_free(heap, neighbour));
    OK(hq_free(heap, aligned));
}

static void roots(hq_heap *heap) {
    hq_offset block = text(heap, "root"), found = 0;
    size_t len, count;
    OK(hq_disown(heap, block));
    OK(hq_unheld_blocks(heap, &found, 1, &count));
    assert(count == 1 && found == block && hq_publish(heap, 3, block) == HQ_NOT_HELD);
    OK(hq_adopt(heap, block));
    assert(hq_publish(heap, HQ_ROOTS, block) == HQ_BAD_ARGUMENT && hq_take(heap, 3, &found, &len) == HQ_EMPTY);
    OK(hq_publish(heap, 3, block));
    found = 0;
    assert(hq_compare_exchange_root(heap, 3, &found, 64) == HQ_ROOT_OCCUPIED && found == block);
    OK(hq_take(heap, 3, &found, &len));
    assert(found == block && len == 5);
    OK(hq_set_root(heap, 3, block));
    assert(hq_take(heap, 3, &found, &len) == HQ_NOT_PUBLISHED);
    OK(hq_compare_exchange_root(heap, 3, &found, 0));
    OK(hq_root(heap, 3, &found));
    assert(found == 0);
    OK(hq_free(heap, block));
}

/* A child receives one block, allocates another, and is killed. */
static void queues(hq_heap *heap) {
    hq_queue queue;
    hq_offset block = text(heap, "job"), found;
    hq_participant self, dead;
    size_t len, count;
    OK(hq_queue_open(heap, "jobs", &queue));
    assert(hq_receive(heap, queue, 1000, &found, &len) == HQ_EMPTY && hq_queue_open(heap, "", &queue) == HQ_BAD_ARGUMENT);
    OK(hq_send(heap, queue, block));
    assert(hq_free(heap, block) == HQ_IN_TRANSIT && hq_queue_remove(heap, queue) == HQ_QUEUE_NOT_EMPTY);
    pid_t child = fork();
    if (child == 0) {
        hq_heap *own;
        OK(hq_reopen(heap, &own));
        hq_close(heap);
        OK(hq_receive(own, queue, HQ_FOREVER, &found, &len));
        text(own, "half a reply");
        raise(SIGKILL);
    }
    assert(waitpid(child, NULL, 0) == child);
    OK(hq_self(heap, &self));
    OK(hq_dead_participants(heap, &dead, 1, &count));
    assert(count == 1 && (pid_t)dead.pid == child && (pid_t)self.pid == getpid());
    OK(hq_blocks_of(heap, dead, NULL, 0, &count));
    assert(count == 2);
    assert(hq_requeue(heap, dead, &count) == HQ_OK && count == 1);
    assert(hq_reclaim(heap, dead, &count) == HQ_OK && count == 1);
    assert(hq_queue_len(heap, queue, &count) == HQ_OK && count == 1);
    OK(hq_receive(heap, queue, 0, &found, &len));
    assert(found == block && len == 4 && !strcmp((char *)hq_pointer(heap, found), "job"));
    OK(hq_queue_remove(heap, queue));
    assert(hq_send(heap, queue, block) == HQ_NO_SUCH_QUEUE && hq_requeue(heap, self, &count) == HQ_ALIVE);
    OK(hq_free(heap, block));
}

int main(int argc, char **argv) {
    hq_heap *heap;
    hq_usage usage;
    uint64_t recoveries;
    assert(argc == 2);
    opening(argv[1], argv[0]);
    OK(hq_open_anonymous(1 << 20, &heap));
    blocks(heap);
    roots(heap);
    queues(heap);
    OK(hq_verify(heap));
    OK(hq_get_usage(heap, &usage));
    OK(hq_recoveries(heap, &recoveries));
    printf("%zu %zu %zu %zu %d\n", usage.used, usage.free, usage.largest_free, usage.blocks, (int)recoveries);
    hq_close(heap);
}
