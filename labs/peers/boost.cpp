// Boost.Interprocess's default heap behind three C functions, so that one loop can drive it and ours.
#include <boost/interprocess/managed_mapped_file.hpp>

using Heap = boost::interprocess::managed_mapped_file;

extern "C" {
void *heap_open(const char *path, size_t size) { return new Heap(boost::interprocess::open_or_create, path, size); }
void *heap_malloc(void *heap, size_t size) { return static_cast<Heap *>(heap)->allocate(size, std::nothrow); }
void heap_free(void *heap, void *block) { static_cast<Heap *>(heap)->deallocate(block); }
}
