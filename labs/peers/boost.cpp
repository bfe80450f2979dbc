// Boost.Interprocess's default heap and its message queue behind C functions, so that one loop can drive them and ours.
#include <boost/interprocess/ipc/message_queue.hpp>
#include <boost/interprocess/managed_mapped_file.hpp>

using Heap = boost::interprocess::managed_mapped_file;
using Queue = boost::interprocess::message_queue;

extern "C" {
void *heap_open(const char *path, size_t size) { return new Heap(boost::interprocess::open_or_create, path, size); }
void *heap_malloc(void *heap, size_t size) { return static_cast<Heap *>(heap)->allocate(size, std::nothrow); }
void heap_free(void *heap, void *block) { static_cast<Heap *>(heap)->deallocate(block); }
}

extern "C" {
void *queue_open(const char *name, size_t messages, size_t size) { return new Queue(boost::interprocess::open_or_create, name, messages, size); }
void queue_remove(const char *name) { Queue::remove(name); }
void queue_send(void *queue, const void *bytes, size_t size) { static_cast<Queue *>(queue)->send(bytes, size, 0); }

void queue_receive(void *queue, void *bytes, size_t size) {
    Queue::size_type received;
    unsigned priority;
    static_cast<Queue *>(queue)->receive(bytes, size, received, priority);
}
}
