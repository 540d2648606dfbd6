/* A closed loop of puts or gets on a RADOS pool. It reports as `ctrl bench --json` does, with the
 * percentiles that `rados bench` lacks. */
#include <errno.h>
#include <pthread.h>
#include <rados/librados.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define OPERATIONS_MAX (1L << 24)

enum op { PUT, GET, REMOVE };

struct slot {
    rados_completion_t completion;
    char *buffer;
    double began, ended;
    struct slot *next_ended;
};

static rados_ioctx_t pool;
static size_t size;
static long errors;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t has_ended = PTHREAD_COND_INITIALIZER;
static struct slot *ended;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void check(int result, const char *what)
{
    if (result < 0) {
        fprintf(stderr, "%s: %s\n", what, strerror(-result));
        exit(1);
    }
}

static void *allocate(size_t count, size_t bytes)
{
    void *memory = calloc(count, bytes);
    check(memory ? 0 : -ENOMEM, "allocating");
    return memory;
}

static void on_end(rados_completion_t completion, void *argument)
{
    struct slot *slot = argument;
    slot->ended = now();
    pthread_mutex_lock(&lock);
    slot->next_ended = ended;
    ended = slot;
    pthread_mutex_unlock(&lock);
    pthread_cond_signal(&has_ended);
}

static struct slot *next_ended(void)
{
    pthread_mutex_lock(&lock);
    while (!ended)
        pthread_cond_wait(&has_ended, &lock);
    struct slot *slot = ended;
    ended = slot->next_ended;
    pthread_mutex_unlock(&lock);
    return slot;
}

static void start(struct slot *slot, enum op op, long number)
{
    char name[24];
    snprintf(name, sizeof name, "%012ld", number);
    check(rados_aio_create_completion2(slot, on_end, &slot->completion), "starting");
    slot->began = now();
    check(op == PUT   ? rados_aio_write_full(pool, name, slot->completion, slot->buffer, size)
          : op == GET ? rados_aio_read(pool, name, slot->completion, slot->buffer, size, 0)
                      : rados_aio_remove(pool, name, slot->completion),
          "starting");
}

/* Runs until `count` have started or the time is `until`, and returns how many did. Gets pick among
 * `objects`. */
static long run(struct slot *slots, long depth, enum op op, long count, long objects, double until,
                double *latencies)
{
    long started = 0, done = 0;
    for (; started < depth && started < count; started++)
        start(&slots[started], op, op == GET ? random() % objects : started);
    while (done < started) {
        struct slot *slot = next_ended();
        errors += rados_aio_get_return_value(slot->completion) != (op == GET ? (int)size : 0);
        rados_aio_release(slot->completion);
        latencies[done++] = (slot->ended - slot->began) * 1e6;
        if (started < count && now() < until) {
            start(slot, op, op == GET ? random() % objects : started);
            started++;
        }
    }
    return done;
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int count, char **words)
{
    if (count != 8) {
        fprintf(stderr, "usage: rados_load CONF POOL put|get SIZE DEPTH OBJECTS SECONDS\n");
        return 2;
    }
    enum op op = strcmp(words[3], "get") ? PUT : GET;
    long depth = atol(words[5]), objects = atol(words[6]), room = depth > 32 ? depth : 32;
    size = atol(words[4]);
    rados_t cluster;
    check(rados_create(&cluster, NULL), "starting");
    check(rados_conf_read_file(cluster, words[1]), words[1]);
    check(rados_connect(cluster), "connecting");
    check(rados_ioctx_create(cluster, words[2], &pool), words[2]);
    struct slot *slots = allocate(room, sizeof *slots);
    for (long index = 0; index < room; index++) {
        slots[index].buffer = allocate(1, size);
        for (size_t at = 0; at < size; at++)
            slots[index].buffer[at] = random();
    }
    double *latencies = allocate(OPERATIONS_MAX, sizeof *latencies), never = 1e18, sum = 0;
    if (op == GET)
        run(slots, room, PUT, objects, 0, never, latencies);

    fprintf(stderr, "Measuring\n");
    double began = now();
    long ops = run(slots, depth, op, OPERATIONS_MAX, objects, began + atof(words[7]), latencies);
    double seconds = now() - began;
    qsort(latencies, ops, sizeof *latencies, compare);
    for (long index = 0; index < ops; index++)
        sum += latencies[index];
    printf("{\"ops\": %ld, \"errors\": %ld, \"ops_per_second\": %f, \"mean_us\": %f, "
           "\"p50_us\": %f, \"p99_us\": %f, \"p999_us\": %f}\n",
           ops, errors, ops / seconds, sum / ops, latencies[ops / 2], latencies[ops * 99 / 100],
           latencies[ops * 999 / 1000]);
    fflush(stdout);

    run(slots, room, REMOVE, op == GET ? objects : ops, 0, never, latencies);
    rados_ioctx_destroy(pool);
    rados_shutdown(cluster);
    return errors != 0;
}
