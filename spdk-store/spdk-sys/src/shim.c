#include "shim.h"

#include <rte_config.h>

#include <rte_eal.h>
#include <spdk/env_dpdk.h>
#include <spdk/log.h>
#include <spdk/sock.h>

#define TCP_CONNECT_TIMEOUT_MS 2000
#define PCI_COMMAND_REGISTER 4
#define PCI_COMMAND_BUS_MASTER 4

struct shim_attempt {
	/* First, because SPDK hands its address to `attached`. */
	struct spdk_nvme_ctrlr_opts options;
	struct spdk_nvme_probe_ctx *probe;
	struct spdk_nvme_ctrlr *controller;
};

static shim_log_sink log_sink;

static void write_log(int level, const char *file, const int line, const char *function,
		      const char *format, va_list arguments)
{
	char text[512];

	(void)file, (void)line, (void)function;
	vsnprintf(text, sizeof(text), format, arguments);
	log_sink(level <= SPDK_LOG_WARN, text);
}

bool shim_dpdk_runs(void)
{
	return spdk_env_get_core_count() > 0;
}

int shim_start(shim_log_sink sink)
{
	struct spdk_nvme_transport_opts transport;
	int status;

	log_sink = sink;
	spdk_log_open(write_log);
	/* Without hugepages DPDK's memory is of a fixed size, which it calls legacy. */
	status = spdk_env_dpdk_post_init(!rte_eal_has_hugepages());
	if (status == 0)
		status = spdk_sock_initialize(NULL);
	if (status != 0)
		return status;
	spdk_nvme_transport_get_opts(&transport, sizeof(transport));
	transport.tcp_connect_timeout_ms = TCP_CONNECT_TIMEOUT_MS;
	return spdk_nvme_transport_set_opts(&transport, sizeof(transport));
}

static void attached(void *attempt, const struct spdk_nvme_transport_id *id,
		     struct spdk_nvme_ctrlr *controller, const struct spdk_nvme_ctrlr_opts *options)
{
	(void)id, (void)options;
	((struct shim_attempt *)attempt)->controller = controller;
}

struct shim_attempt *shim_connect(const char *transport_id, const char *host_nqn,
				  const uint8_t *host_id, uint32_t timeout_ms)
{
	struct spdk_nvme_transport_id id = { 0 };
	struct spdk_nvme_ctrlr_opts *options;
	struct shim_attempt *attempt;

	/* With no address, SPDK would take every controller that it finds. */
	if (spdk_nvme_transport_id_parse(&id, transport_id) != 0 || id.traddr[0] == '\0')
		return NULL;
	attempt = calloc(1, sizeof(*attempt));
	if (attempt == NULL)
		return NULL;

	options = &attempt->options;
	spdk_nvme_ctrlr_get_default_ctrlr_opts(options, sizeof(*options));
	if (host_nqn[0] != '\0')
		snprintf(options->hostnqn, sizeof(options->hostnqn), "%s", host_nqn);
	memcpy(options->extended_host_id, host_id, sizeof(options->extended_host_id));
	options->admin_timeout_ms = timeout_ms;
	options->fabrics_connect_timeout_us = (uint64_t)timeout_ms * 1000;
	/* The caller reports each failure, and knows which are expected. */
	options->disable_error_logging = true;

	attempt->probe = spdk_nvme_connect_async(&id, options, attached);
	if (attempt->probe != NULL)
		return attempt;
	free(attempt);
	return NULL;
}

bool shim_connect_poll(struct shim_attempt *attempt, struct spdk_nvme_ctrlr **controller)
{
	if (spdk_nvme_probe_poll_async(attempt->probe) == -EAGAIN)
		return false;
	*controller = attempt->controller;
	free(attempt);
	return true;
}

bool shim_describe(struct spdk_nvme_ctrlr *controller, uint32_t id, struct shim_namespace *found)
{
	struct spdk_nvme_ns *handle;
	uint32_t flags;

	if (!spdk_nvme_ctrlr_is_active_ns(controller, id))
		return false;
	handle = spdk_nvme_ctrlr_get_ns(controller, id);
	if (handle == NULL)
		return false;

	flags = spdk_nvme_ns_get_flags(handle);
	*found = (struct shim_namespace){
		.handle = handle,
		.sectors = spdk_nvme_ns_get_num_sectors(handle),
		.sector_bytes = spdk_nvme_ns_get_sector_size(handle),
		.is_plain = spdk_nvme_ns_get_md_size(handle) == 0 &&
			    spdk_nvme_ns_get_csi(handle) == SPDK_NVME_CSI_NVM,
		.has_write_cache = flags & SPDK_NVME_NS_FLUSH_SUPPORTED,
		.can_deallocate = flags & SPDK_NVME_NS_DEALLOCATE_SUPPORTED,
		.can_reserve = flags & SPDK_NVME_NS_RESERVATION_SUPPORTED,
	};
	if (spdk_nvme_ns_get_uuid(handle) != NULL)
		memcpy(found->uuid, spdk_nvme_ns_get_uuid(handle), sizeof(found->uuid));
	memcpy(found->nguid, spdk_nvme_ns_get_data(handle)->nguid, sizeof(found->nguid));
	return true;
}

struct spdk_nvme_qpair *shim_queue_pair(struct spdk_nvme_ctrlr *controller, uint32_t requests)
{
	struct spdk_nvme_io_qpair_opts options;

	spdk_nvme_ctrlr_get_default_io_qpair_opts(controller, &options, sizeof(options));
	options.io_queue_requests = requests;
	options.delay_cmd_submit = true;
	return spdk_nvme_ctrlr_alloc_io_qpair(controller, &options, sizeof(options));
}

uint16_t shim_status(const struct spdk_nvme_cpl *completion)
{
	return completion->status.sct << 8 | completion->status.sc;
}

int shim_deallocate(struct spdk_nvme_ns *handle, struct spdk_nvme_qpair *pair, uint64_t sector,
		    uint32_t sectors, spdk_nvme_cmd_cb done, void *context)
{
	const struct spdk_nvme_dsm_range range = { .starting_lba = sector, .length = sectors };

	return spdk_nvme_ns_cmd_dataset_management(handle, pair, SPDK_NVME_DSM_ATTR_DEALLOCATE,
						   &range, 1, done, context);
}

int shim_command(struct spdk_nvme_ns *handle, struct spdk_nvme_qpair *pair, uint8_t opcode,
		 uint32_t word10, uint32_t word11, void *data, uint32_t bytes,
		 spdk_nvme_cmd_cb done, void *context)
{
	struct spdk_nvme_cmd command = { .opc = opcode, .nsid = spdk_nvme_ns_get_id(handle) };

	command.cdw10 = word10;
	command.cdw11 = word11;
	return spdk_nvme_ctrlr_cmd_io_raw(spdk_nvme_ns_get_ctrlr(handle), pair, &command, data,
					  bytes, done, context);
}

bool shim_confirm_stop(struct spdk_nvme_ctrlr *controller)
{
	struct spdk_pci_device *device = spdk_nvme_ctrlr_get_pci_device(controller);
	uint16_t command;

	if (!spdk_nvme_ctrlr_get_regs_csts(controller).bits.rdy)
		return true;
	if (device != NULL &&
	    spdk_pci_device_cfg_read16(device, &command, PCI_COMMAND_REGISTER) == 0)
		spdk_pci_device_cfg_write16(device, command & ~PCI_COMMAND_BUS_MASTER,
					    PCI_COMMAND_REGISTER);
	return false;
}
