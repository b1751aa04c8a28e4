/* A closed-loop load generator that knows no protocol. load.py builds and runs it.
 *
 *     generator SECONDS spin|sleep whole|start SOCKET...
 *
 * The sockets are inherited descriptors, already connected. Standard input has the exchanges: their
 * number, then each one's request and right reply, as a length and bytes. Numbers are native uint32.
 * A socket sends a request in one write, and the next once the whole reply has come. Every exchange
 * is made once, and then again in a cycle until SECONDS have passed.
 *
 * With "start", a reply is a frame: a big-endian length of four bytes, and then that many bytes. The
 * right reply is then only the start of a frame, and its length is not compared.
 *
 * Standard output gets native doubles, in seconds: the time taken, the part of it spent working, and
 * each exchange's latency.
 */
#include <ctype.h>
#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>

enum { FAILED = 1, WRONG_REPLY = 2 }; /* Exit statuses. */
enum { REPLY_TIMEOUT_S = 10, SHOWN_BEFORE = 16, SHOWN_BYTES = 120, LENGTH_BYTES = 4 };

typedef struct { const char *at; size_t length; } Bytes;
typedef struct { Bytes request, reply; } Exchange;
typedef struct { int socket; Bytes awaited; double sent_s; size_t length_seen, frame_left; } Connection;

static bool only_starts;
static Exchange *exchanges;
static double *latencies_s;
static size_t exchange_count, sent, answered, latency_room;

static void need(bool succeeded, const char *what) {
    if (!succeeded) {
        perror(what);
        exit(FAILED);
    }
}

static void *resize(void *memory, size_t size) {
    memory = realloc(memory, size ? size : 1);
    need(memory != NULL, "realloc");
    return memory;
}

static double seconds_on(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static size_t read_number(void) {
    uint32_t number;
    need(fread(&number, sizeof number, 1, stdin) == 1, "reading the exchanges");
    return number;
}

static Bytes read_bytes(void) {
    size_t length = read_number();
    char *at = resize(NULL, length);
    need(fread(at, 1, length, stdin) == length, "reading the exchanges");
    return (Bytes){at, length};
}

static void read_exchanges(void) {
    exchange_count = read_number();
    exchanges = resize(NULL, exchange_count * sizeof *exchanges);
    for (size_t i = 0; i < exchange_count; i++) {
        exchanges[i].request = read_bytes();
        exchanges[i].reply = read_bytes();
    }
}

static void give_up(const char *why) {
    fputs(why, stderr);
    exit(WRONG_REPLY);
}

static void show(const char *label, Bytes bytes, size_t start) {
    fprintf(stderr, "%s '", label);
    for (size_t i = start; i < bytes.length && i < start + SHOWN_BYTES; i++) {
        unsigned char byte = bytes.at[i];
        fprintf(stderr, isprint(byte) ? "%c" : "\\x%02x", byte);
    }
    fputc('\'', stderr);
}

static void reject(Bytes received, Bytes awaited) {
    size_t same = 0;
    while (same < received.length && same < awaited.length && received.at[same] == awaited.at[same])
        same++;
    size_t start = same > SHOWN_BEFORE ? same - SHOWN_BEFORE : 0;
    show("sent", received, start);
    show(", not", awaited, start);
    exit(WRONG_REPLY);
}

static void send_next(Connection *connection, double now_s) {
    Exchange *next = &exchanges[sent++ % exchange_count];
    connection->awaited = next->reply;
    connection->length_seen = connection->frame_left = 0;
    connection->sent_s = now_s;
    ssize_t taken = send(connection->socket, next->request.at, next->request.length, MSG_NOSIGNAL);
    if (taken != (ssize_t)next->request.length)
        give_up("closed the connection");
}

static void drop(Bytes *bytes, size_t count) {
    bytes->at += count;
    bytes->length -= count;
}

/* Compares as much of a frame as is known, and says whether the frame is complete. */
static bool receive_frame(Connection *connection, Bytes received) {
    Bytes *awaited = &connection->awaited;
    for (; connection->length_seen < LENGTH_BYTES && received.length > 0; connection->length_seen++) {
        connection->frame_left = connection->frame_left << 8 | (unsigned char)*received.at;
        drop(&received, 1);
        drop(awaited, 1);
    }
    if (connection->length_seen < LENGTH_BYTES)
        return false;
    size_t known = received.length < awaited->length ? received.length : awaited->length;
    bool fits = received.length <= connection->frame_left && awaited->length <= connection->frame_left;
    if (!fits || memcmp(received.at, awaited->at, known) != 0)
        reject(received, *awaited);
    drop(awaited, known);
    connection->frame_left -= received.length;
    return connection->frame_left == 0;
}

/* Checks what has come, and says whether it completes the reply. */
static bool receive(Connection *connection) {
    static char buffer[1 << 18];
    ssize_t length = recv(connection->socket, buffer, sizeof buffer, 0);
    if (length <= 0)
        give_up("closed the connection");
    Bytes received = {buffer, length}, *awaited = &connection->awaited;
    if (only_starts)
        return receive_frame(connection, received);
    if (received.length > awaited->length || memcmp(buffer, awaited->at, received.length) != 0)
        reject(received, *awaited);
    drop(awaited, received.length);
    return awaited->length == 0;
}

static void record(double latency_s) {
    if (answered == latency_room) {
        latency_room = 2 * latency_room + 4096;
        latencies_s = resize(latencies_s, latency_room * sizeof *latencies_s);
    }
    latencies_s[answered++] = latency_s;
}

/* Returns the time spent in polls that found nothing. */
static double drive(Connection *connections, int count, double end_s, bool spin) {
    struct epoll_event *events = resize(NULL, count * sizeof *events);
    int poller = epoll_create1(0);
    need(poller >= 0, "epoll_create1");
    for (int i = 0; i < count; i++) {
        struct epoll_event event = {EPOLLIN, {.ptr = &connections[i]}};
        need(epoll_ctl(poller, EPOLL_CTL_ADD, connections[i].socket, &event) == 0, "epoll_ctl");
        send_next(&connections[i], seconds_on(CLOCK_MONOTONIC));
    }
    double idle_s = 0;
    while (answered < sent) {
        double polled_s = seconds_on(CLOCK_MONOTONIC), waited_s = 0;
        int ready;
        /* A generator that slept would have the server pay for waking it. */
        while ((ready = epoll_wait(poller, events, count, spin ? 0 : 1000)) <= 0) {
            need(ready == 0 || errno == EINTR, "epoll_wait");
            if ((waited_s = seconds_on(CLOCK_MONOTONIC) - polled_s) > REPLY_TIMEOUT_S)
                give_up("stopped answering");
        }
        idle_s += waited_s;
        for (int i = 0; i < ready; i++) {
            Connection *connection = events[i].data.ptr;
            if (!receive(connection))
                continue;
            double now_s = seconds_on(CLOCK_MONOTONIC);
            record(now_s - connection->sent_s);
            if (now_s < end_s || sent < exchange_count)
                send_next(connection, now_s);
        }
    }
    free(events);
    return idle_s;
}

int main(int argc, char **argv) {
    if (argc < 5) {
        fputs("usage: generator SECONDS spin|sleep whole|start SOCKET...\n", stderr);
        return FAILED;
    }
    bool spin = strcmp(argv[2], "spin") == 0;
    only_starts = strcmp(argv[3], "start") == 0;
    int count = argc - 4;
    Connection *connections = resize(NULL, count * sizeof *connections);
    for (int i = 0; i < count; i++)
        connections[i] = (Connection){.socket = atoi(argv[4 + i])};
    read_exchanges();

    double began_s = seconds_on(CLOCK_MONOTONIC), cpu_s = seconds_on(CLOCK_PROCESS_CPUTIME_ID);
    double idle_s = drive(connections, count, began_s + atof(argv[1]), spin);
    double elapsed_s = seconds_on(CLOCK_MONOTONIC) - began_s;
    /* Spinning takes CPU time too, and is not work. */
    double working_s = spin ? elapsed_s - idle_s : seconds_on(CLOCK_PROCESS_CPUTIME_ID) - cpu_s;

    fwrite(&elapsed_s, sizeof elapsed_s, 1, stdout);
    fwrite(&working_s, sizeof working_s, 1, stdout);
    fwrite(latencies_s, sizeof *latencies_s, answered, stdout);
    need(fflush(stdout) == 0 && !ferror(stdout), "writing the latencies");
    return 0;
}
