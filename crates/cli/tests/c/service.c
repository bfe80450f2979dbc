/* A server and its client for `try`. For each client the server takes 24 MiB, and gives it back when the client has
 * gone, unless HOARDS is set. The client prints the latency that the server names, which is that in LATENCY. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int main(int count, char **words) {
    struct sockaddr_un address = {AF_UNIX, "socket"};
    int door = socket(AF_UNIX, SOCK_STREAM, 0);
    char latency[32] = "";
    if (count > 1) {
        if (connect(door, (void *)&address, sizeof address) || read(door, latency, sizeof latency - 1) <= 0) return 1;
        usleep(30000);
        printf("  Latency Distribution\n     99%%  %s\nRequests/sec:  5000.00\n", latency);
        return 0;
    }
    unlink("socket");
    bind(door, (void *)&address, sizeof address);
    listen(door, 1);
    for (;;) {
        int line = accept(door, NULL, NULL);
        char *memory = mmap(NULL, 24 << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
        dprintf(line, "%s", getenv("LATENCY") ?: "1.20ms");
        read(line, latency, 1);
        if (!getenv("HOARDS")) munmap(memory, 24 << 20);
    }
}
