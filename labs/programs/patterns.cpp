// Patterns that do nothing but allocate. The argument names one.
#include <atomic>
#include <cstdlib>
#include <string_view>
#include <thread>

static char *touched(size_t size) {
    char *volatile block = (char *)malloc(size);
    *block = 1;
    return block;
}

// Tens to thousands of equal blocks, freed in order and in reverse.
static void batches() {
    static char *blocks[3200];
    for (size_t size : {16, 64, 256})
        for (int count : {25, 100, 400, 1600, 3200})
            for (int round = 0; round < 1000000 / count; round++) {
                for (int at = 0; at < count; at++) blocks[at] = touched(size);
                for (int at = 0; at < count; at++) free(blocks[round % 2 ? at : count - 1 - at]);
            }
}

// One thread frees another's blocks of 64 bytes.
static void remote() {
    enum { BATCH = 4096, SLOTS = 8, ROUNDS = 3000 };
    static char *blocks[SLOTS][BATCH];
    static std::atomic<int> made, freed;
    std::thread consumer([] {
        for (int round = 0; round < ROUNDS; freed = ++round) {
            while (made == round) std::this_thread::yield();
            for (char *block : blocks[round % SLOTS]) free(block);
        }
    });
    for (int round = 0; round < ROUNDS; made = ++round) {
        while (round - freed == SLOTS) std::this_thread::yield();
        for (char *&block : blocks[round % SLOTS]) block = touched(64);
    }
    consumer.join();
}

static void random_sizes() {
    static char *blocks[4096];
    for (unsigned long step = 0, state = 1; step < 6000000; step++) {
        state = state * 6364136223846793005 + 1442695040888963407;
        free(blocks[state >> 52]);
        blocks[state >> 52] = touched(8 + (state >> 20) % 16000);
    }
}

static void operators() {
    for (int step = 0; step < 30000000; step++) {
        long *volatile number = new long;
        delete number;
    }
}

int main(int, char **words) {
    std::string_view name = words[1];
    if (name == "batches") batches();
    if (name == "remote") remote();
    if (name == "random") random_sizes();
    if (name == "operators") operators();
}
