// Uses the heap as a course program would: in a System V segment, across forks.
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cassert>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>

#include "myHeap.h"

myHeap_t **memoryP;

struct Node {
    int value;
    Node *next;
};

static long offset(void *pointer) { return static_cast<char *>(pointer) - reinterpret_cast<char *>(memoryP); }

static void showCells(const char *step) {
    std::printf("%s:", step);
    for (myHeap_t *cell = *memoryP, *previous = nullptr; cell; previous = cell, cell = cell->next) {
        assert(cell->prev == previous);
        std::printf(" %ld:%d", offset(cell), cell->size);
    }
    std::printf("\n");
}

template <typename Work> static void inChildren(int count, Work work) {
    for (int child = 0; child < count; child++) {
        if (fork() == 0) {
            work(child);
            _exit(0);
        }
    }
    for (int status; count > 0; count--) assert(wait(&status) > 0 && status == 0);
}

static void churn(int child) {
    char *held[16] = {};
    int sizes[16] = {};
    std::srand(child + 1);
    for (int turn = 0; turn < 100000; turn++) {
        int slot = std::rand() % 16;
        for (int at = 0; held[slot] && at < sizes[slot]; at++) assert(held[slot][at] == child * 16 + slot);
        myFree(held[slot]);
        sizes[slot] = std::rand() % 200;
        held[slot] = static_cast<char *>(myMalloc(sizes[slot]));
        if (held[slot]) std::memset(held[slot], child * 16 + slot, sizes[slot]);
        else mergeFL();
    }
    for (char *block : held) myFree(block);
}

int main() {
    int segment = shmget(IPC_PRIVATE, sizeof(Node *) + SIZE, 0600);
    assert(segment >= 0);
    Node **first = static_cast<Node **>(shmat(segment, nullptr, 0));
    shmctl(segment, IPC_RMID, nullptr);
    memoryP = reinterpret_cast<myHeap_t **>(first + 1);

    initMyHeap();
    inChildren(1, [&](int) {
        for (int value = 5; value > 0; value--) {
            Node *node = static_cast<Node *>(myMalloc(sizeof(Node)));
            *node = {value * value, *first};
            *first = node;
        }
    });
    std::printf("list:");
    for (Node *node = *first; node; node = node->next) std::printf(" %d", node->value);
    std::printf("\n");

    initMyHeap();
    showCells("init");
    for (int size : {100, 150}) {
        void *block = myMalloc(size);
        std::printf("%ld ", offset(block));
        showCells("malloc");
        myFree(block);
        showCells("free");
    }
    mergeFL();
    showCells("merge");

    inChildren(4, churn);
    mergeFL();
    showCells("after four processes");
}
