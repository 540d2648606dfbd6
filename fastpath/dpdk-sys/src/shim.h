/* DPDK's inline functions and version-dependent structures, behind one fixed interface.
 * A function that returns int returns zero or a negative errno, unless it says otherwise. */
#pragma once

#include <stdbool.h>

#include <rte_config.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_version.h>

/* The most frames that shim_receive returns at once. */
#define SHIM_BURST 32

/* An mbuf, with the bytes of its first segment. */
struct shim_frame {
	struct rte_mbuf *mbuf;
	uint8_t *data;
	uint16_t bytes;
};

/* What a port is asked for. shim_configure changes it to what the port granted. */
struct shim_setup {
	uint16_t mtu;
	uint16_t receive_queues;
	/* The cores that get a queue each way: all, or only the first. */
	uint16_t core_queues;
	uint16_t receive_frames;
	uint16_t transmit_frames;
	bool offload_checksums;
	bool send_chains;
};

struct shim_statistics {
	uint64_t received_frames;
	uint64_t received_bytes;
	uint64_t sent_frames;
	uint64_t sent_bytes;
	uint64_t missed_frames;
	uint64_t receive_errors;
	uint64_t send_errors;
	uint64_t buffer_shortages;
};

/* Takes one log message, which has no terminating zero. Any thread may call it. */
typedef void (*shim_log_sink)(int level, const char *text, size_t bytes);

/* Sends DPDK's log to `sink`. Call it before rte_eal_init. */
int shim_log_to(shim_log_sink sink);

/* This thread's rte_errno. */
int shim_errno(void);

/* Whether this thread has an lcore id, and with it a cache in every pool. */
bool shim_thread_is_registered(void);

/* A frame of `bytes`. Its mbuf is NULL if the pool is empty or its buffers are too small. */
struct shim_frame shim_allocate(struct rte_mempool *pool, uint16_t bytes);

/* A frame of `head_bytes` of its own, and then the bytes of `source` from `tail` on, which it shares.
 * It shows only the former. Its mbuf is NULL if the pool is empty or `source` is unfit. */
struct shim_frame shim_share(struct rte_mempool *pool, uint16_t head_bytes, struct rte_mbuf *source,
			     uint16_t tail);

/* The size of a frame with all its segments. */
uint32_t shim_whole_bytes(const struct rte_mbuf *mbuf);

/* Copies `bytes` of a frame from `offset` on, all of which it must have, whatever its segments. */
void shim_copy_out(const struct rte_mbuf *mbuf, uint32_t offset, uint32_t bytes, void *to);

void shim_free(struct rte_mbuf *mbuf);

/* The free buffers outside the threads' caches. Counting those too would be slow. */
unsigned int shim_free_frames(const struct rte_mempool *pool);

/* Marks a UDP packet with a plain IPv4 header at `ip_offset` for both checksum offloads. */
void shim_request_checksums(struct rte_mbuf *mbuf, uint16_t ip_offset);

/* Gives a stopped port its queues. */
int shim_configure(uint16_t port, struct rte_mempool *pool, struct shim_setup *setup);

/* Has the NIC put UDP datagrams for `udp_port` on a receive queue. */
int shim_steer(uint16_t port, uint16_t udp_port, uint16_t queue);

/* Receives up to `room` frames, and returns how many. */
uint16_t shim_receive(uint16_t port, uint16_t queue, struct shim_frame *frames, uint16_t room);

/* Returns how many mbufs the port took, from the front. The rest stay the caller's. */
uint16_t shim_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);

bool shim_link_is_up(uint16_t port);

int shim_read_statistics(uint16_t port, struct shim_statistics *statistics);
