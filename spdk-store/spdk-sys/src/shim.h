/* SPDK's structures, behind one fixed interface.
 * A function that returns int returns zero or a negative errno. */
#pragma once

#include <spdk/env.h>
#include <spdk/nvme.h>

/* A connection that is being made. */
struct shim_attempt;

struct shim_namespace {
	/* Valid until the controller is next reset. */
	struct spdk_nvme_ns *handle;
	uint64_t sectors;
	uint32_t sector_bytes;
	/* Whether it is an ordinary block device: no metadata in its sectors, and no zones. */
	bool is_plain;
	bool has_write_cache;
	bool can_deallocate;
	bool can_reserve;
	/* Each is zero if the namespace has none. */
	uint8_t uuid[16];
	uint8_t nguid[16];
};

/* Takes one terminated log message. Any thread may call it. */
typedef void (*shim_log_sink)(bool is_complaint, const char *text);

/* Whether DPDK has been started in this process. */
bool shim_dpdk_runs(void);

/* Starts SPDK on the running DPDK, with its log going to `sink`. Call it once. */
int shim_start(shim_log_sink sink);

/* Starts to connect to one controller, and to no other. `host_nqn` may be empty. `timeout_ms`
 * limits each administrative command. Returns NULL on failure. */
struct shim_attempt *shim_connect(const char *transport_id, const char *host_nqn,
				  const uint8_t *host_id, uint32_t timeout_ms);

/* Returns false until the attempt has ended. Then it frees the attempt and sets `controller`,
 * to NULL on failure. */
bool shim_connect_poll(struct shim_attempt *attempt, struct spdk_nvme_ctrlr **controller);

/* Returns false if the controller has no active namespace `id`. */
bool shim_describe(struct spdk_nvme_ctrlr *controller, uint32_t id, struct shim_namespace *found);

/* A connected queue pair that sends commands when it is next polled, or NULL. A transfer above
 * the controller's limit takes one of `requests` for each piece. */
struct spdk_nvme_qpair *shim_queue_pair(struct spdk_nvme_ctrlr *controller, uint32_t requests);

/* The status code type in the high byte and the status code in the low one. Zero is success. */
uint16_t shim_status(const struct spdk_nvme_cpl *completion);

int shim_deallocate(struct spdk_nvme_ns *handle, struct spdk_nvme_qpair *pair, uint64_t sector,
		    uint32_t sectors, spdk_nvme_cmd_cb done, void *context);

/* Any other command of a namespace. `data` is DMA memory. */
int shim_command(struct spdk_nvme_ns *handle, struct spdk_nvme_qpair *pair, uint8_t opcode,
		 uint32_t word10, uint32_t word11, void *data, uint32_t bytes,
		 spdk_nvme_cmd_cb done, void *context);

/* For a PCIe controller that was told to stop. Returns whether it has, and otherwise takes away
 * its right to DMA. */
bool shim_confirm_stop(struct spdk_nvme_ctrlr *controller);
