#include "shim.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include <rte_flow.h>

static shim_log_sink log_sink;

static ssize_t write_log(void *cookie __rte_unused, const char *text, size_t bytes)
{
	log_sink(rte_log_cur_msg_loglevel(), text, bytes);
	return bytes;
}

int shim_log_to(shim_log_sink sink)
{
	FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){ .write = write_log });

	if (stream == NULL)
		return -errno;
	log_sink = sink;
	return rte_openlog_stream(stream);
}

int shim_errno(void)
{
	return rte_errno;
}

bool shim_thread_is_registered(void)
{
	return rte_lcore_id() != LCORE_ID_ANY;
}

static struct shim_frame frame_of(struct rte_mbuf *mbuf)
{
	return (struct shim_frame){ mbuf, rte_pktmbuf_mtod(mbuf, uint8_t *), mbuf->data_len };
}

struct shim_frame shim_allocate(struct rte_mempool *pool, uint16_t bytes)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);

	if (mbuf != NULL && rte_pktmbuf_append(mbuf, bytes) != NULL)
		return frame_of(mbuf);
	rte_pktmbuf_free(mbuf);
	return (struct shim_frame){ NULL, NULL, 0 };
}

struct shim_frame shim_share(struct rte_mempool *pool, uint16_t head_bytes, struct rte_mbuf *source,
			     uint16_t tail)
{
	const bool is_fit = source->nb_segs == 1 && tail < source->data_len;
	struct rte_mbuf *shared = is_fit ? rte_pktmbuf_alloc(pool) : NULL;
	struct shim_frame head;

	if (shared == NULL)
		return (struct shim_frame){ NULL, NULL, 0 };
	rte_pktmbuf_attach(shared, source);
	rte_pktmbuf_adj(shared, tail);
	if (head_bytes == 0)
		return (struct shim_frame){ shared, rte_pktmbuf_mtod(shared, uint8_t *), 0 };
	head = shim_allocate(pool, head_bytes);
	if (head.mbuf == NULL)
		rte_pktmbuf_free(shared);
	else
		rte_pktmbuf_chain(head.mbuf, shared);
	return head;
}

uint32_t shim_whole_bytes(const struct rte_mbuf *mbuf)
{
	return mbuf->pkt_len;
}

/* From about this size on glibc uses `rep movsb`, which on AMD's processors is slower than vector
 * stores at filling memory that another process has read. */
#define COPY_STEP 2048u

static void copy_in_steps(uint8_t *to, const uint8_t *from, uint32_t bytes)
{
	for (uint32_t done = 0; done < bytes; done += COPY_STEP) {
		size_t step = RTE_MIN(bytes - done, COPY_STEP);

		/* A compiler that knows the size to be small would inline the same instruction. */
		__asm__("" : "+r"(step));
		memcpy(to + done, from + done, step);
	}
}

void shim_copy_out(const struct rte_mbuf *mbuf, uint32_t offset, uint32_t bytes, void *to)
{
	for (; mbuf != NULL && bytes > 0; mbuf = mbuf->next) {
		const uint32_t skipped = RTE_MIN(offset, (uint32_t)mbuf->data_len);
		const uint32_t taken = RTE_MIN(bytes, mbuf->data_len - skipped);

		copy_in_steps(to, rte_pktmbuf_mtod_offset(mbuf, const uint8_t *, skipped), taken);
		to = (uint8_t *)to + taken;
		offset -= skipped;
		bytes -= taken;
	}
}

void shim_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

unsigned int shim_free_frames(const struct rte_mempool *pool)
{
	return rte_mempool_get_ops(pool->ops_index)->get_count(pool);
}

void shim_request_checksums(struct rte_mbuf *mbuf, uint16_t ip_offset)
{
	mbuf->l2_len = ip_offset;
	mbuf->l3_len = 20;
	mbuf->ol_flags |= RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM | RTE_MBUF_F_TX_UDP_CKSUM;
}

int shim_configure(uint16_t port, struct rte_mempool *pool, struct shim_setup *setup)
{
	const uint64_t checksums = RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
	const int socket = rte_eth_dev_socket_id(port);
	struct rte_eth_conf config = { .rxmode.mtu = setup->mtu };
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status != 0)
		return status;
	if ((info.tx_offload_capa & checksums) != checksums)
		setup->offload_checksums = false;
	if (setup->offload_checksums)
		config.txmode.offloads = checksums;
	if (!(info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS))
		setup->send_chains = false;
	if (setup->send_chains)
		config.txmode.offloads |= RTE_ETH_TX_OFFLOAD_MULTI_SEGS;

	if (setup->core_queues > RTE_MIN(info.max_rx_queues, info.max_tx_queues))
		setup->core_queues = 1;
	setup->receive_queues = RTE_MAX(setup->receive_queues, setup->core_queues);

	status = rte_eth_dev_configure(port, setup->receive_queues, setup->core_queues, &config);
	if (status == 0)
		status = rte_eth_dev_adjust_nb_rx_tx_desc(port, &setup->receive_frames,
							  &setup->transmit_frames);
	for (uint16_t queue = 0; status == 0 && queue < setup->receive_queues; queue++)
		status = rte_eth_rx_queue_setup(port, queue, setup->receive_frames, socket, NULL, pool);
	for (uint16_t queue = 0; status == 0 && queue < setup->core_queues; queue++)
		status = rte_eth_tx_queue_setup(port, queue, setup->transmit_frames, socket, NULL);
	return status;
}

int shim_steer(uint16_t port, uint16_t udp_port, uint16_t queue)
{
	const struct rte_flow_attr ingress = { .ingress = 1 };
	const struct rte_flow_item_udp wanted = { .hdr.dst_port = rte_cpu_to_be_16(udp_port) };
	const struct rte_flow_item_udp mask = { .hdr.dst_port = UINT16_MAX };
	const struct rte_flow_item pattern[] = {
		{ .type = RTE_FLOW_ITEM_TYPE_ETH },
		{ .type = RTE_FLOW_ITEM_TYPE_IPV4 },
		{ .type = RTE_FLOW_ITEM_TYPE_UDP, .spec = &wanted, .mask = &mask },
		{ .type = RTE_FLOW_ITEM_TYPE_END },
	};
	const struct rte_flow_action_queue target = { .index = queue };
	const struct rte_flow_action actions[] = {
		{ .type = RTE_FLOW_ACTION_TYPE_QUEUE, .conf = &target },
		{ .type = RTE_FLOW_ACTION_TYPE_END },
	};
	struct rte_flow_error error;

	return rte_flow_create(port, &ingress, pattern, actions, &error) ? 0 : -RTE_MAX(rte_errno, 1);
}

uint16_t shim_receive(uint16_t port, uint16_t queue, struct shim_frame *frames, uint16_t room)
{
	struct rte_mbuf *mbufs[SHIM_BURST];
	const uint16_t count = rte_eth_rx_burst(port, queue, mbufs, RTE_MIN(room, SHIM_BURST));

	for (uint16_t index = 0; index < count; index++) {
		frames[index] = frame_of(mbufs[index]);
		rte_prefetch0(frames[index].data);
	}
	return count;
}

uint16_t shim_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

bool shim_link_is_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

int shim_read_statistics(uint16_t port, struct shim_statistics *statistics)
{
	struct rte_eth_stats totals;
	const int status = rte_eth_stats_get(port, &totals);

	if (status == 0)
		*statistics = (struct shim_statistics){
			.received_frames = totals.ipackets,
			.received_bytes = totals.ibytes,
			.sent_frames = totals.opackets,
			.sent_bytes = totals.obytes,
			.missed_frames = totals.imissed,
			.receive_errors = totals.ierrors,
			.send_errors = totals.oerrors,
			.buffer_shortages = totals.rx_nombuf,
		};
	return status;
}
