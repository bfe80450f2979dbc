// An index of words, built on two threads and freed on a third. It is also what the compiler is timed on.
#include <cstdio>
#include <map>
#include <string>
#include <thread>
#include <vector>

using Index = std::map<std::string, std::vector<int>>;

static void fill(Index *index, unsigned seed) {
    for (int place = 0; place < 40000; place++) {
        seed = seed * 1664525 + 1013904223;
        (*index)["a word that is too long to be inline " + std::to_string(seed >> 18)].push_back(place);
    }
}

int main() {
    size_t words = 0;
    for (unsigned round = 0; round < 12; round++) {
        Index one, other;
        std::thread first(fill, &one, round), second(fill, &other, round + 100);
        first.join();
        second.join();
        words += one.size() + other.size();
    }
    std::printf("%zu\n", words);
}
