/* The ways out of the XDP program: to the kernel, to a worker, or to another port. Each counts what it takes. */
#pragma once

#include "capture.h"
#include "link.h"

/* OSPF from a known neighbor goes round a worker that is this far behind. */
#define OSPF_PATIENCE 256
/* In `redirect_buffers` of a port. */
#define SEVERAL_BUFFERS 2

ARRAY(backlogs, BPF_MAP_TYPE_ARRAY, sizeof(struct backlog));
ARRAY(sockets, BPF_MAP_TYPE_XSKMAP, 4);

/* See `Set` in src/dataplane/shared. Zero is in nearly every set. */
static __always_inline bool holds(const struct set *set, __u32 key)
{
	const __u32 *pair = set->pairs[within(key * (__u32)SET_MULTIPLIER >> (32 - SET_BITS), 1 << SET_BITS)];

	return pair[0] == key || pair[1] == key;
}

static __always_inline void count(const struct ingress *in, const struct packet *packet, enum outcome outcome, __u32 fate)
{
	in->counts->outcomes[outcome]++;
	if (in->shared->captured_fates)
		capture(packet->ctx, in->arrival.word, outcome, fate);
}

static __always_inline int to_kernel(const struct ingress *in, const struct packet *packet, enum outcome reason)
{
	count(in, packet, reason, FATE_KERNEL);
	return XDP_PASS;
}

static __always_inline bool is_from_neighbor(const struct shared *shared, const struct packet *packet)
{
	const struct ospf *ospf = payload_of(packet);

	return HOLDS(packet, ospf) && ospf->version == (packet->is_ipv6 ? 3 : 2) &&
	       holds(&shared->neighbors, key_of(packet, SOURCE) + ospf->router_id * 3);
}

static __always_inline int to_worker(const struct ingress *in, const struct packet *packet, bool is_ospf)
{
	__u32 queue = packet->ctx->rx_queue_index;
	struct backlog *backlog = element(&backlogs, queue);

	if (!backlog || !element(&sockets, queue))
		return to_kernel(in, packet, OUTCOME_NO_SOCKET);
	if (bpf_xdp_get_buff_len(packet->ctx) + (in->stripped ? TAG : 0) > in->port->longest)
		return to_kernel(in, packet, OUTCOME_OVERSIZE);

	__s32 most = in->port->most_backlog, waiting = backlog->offered - backlog->_drained_copy;
	if (is_ospf || waiting >= most) {
		backlog->_drained_copy = *(volatile __u32 *)&backlog->drained;
		waiting = backlog->offered - backlog->_drained_copy;
	}
	if (is_ospf && (waiting > OSPF_PATIENCE || waiting >= most) && is_from_neighbor(in->shared, packet))
		return to_kernel(in, packet, OUTCOME_OSPF_BACKLOG);
	/* The rest of the ring is kept for the OSPF of routers that are not neighbors yet. */
	if (!is_ospf && waiting >= most) {
		count(in, packet, OUTCOME_OVERLOAD, FATE_DROPPED);
		return XDP_DROP;
	}
	if (bpf_redirect_map(&sockets, queue, XDP_PASS) != XDP_REDIRECT)
		return to_kernel(in, packet, OUTCOME_NO_SOCKET);
	if (in->stripped) {
		/* A worker sees only the frame. */
		struct macs macs;

		if (bpf_xdp_load_bytes(packet->ctx, 0, &macs, sizeof(macs)) || !set_link_header(packet->ctx, 0, &macs, in->stripped, TAG))
			return to_kernel(in, packet, OUTCOME_VLAN);
	}
	backlog->offered++;
	return XDP_REDIRECT;
}

/* Whether the egress sends a frame of this length, if it is redirected to it from this port and this CPU. */
static __always_inline bool takes_redirect(const struct port_state *ingress, const struct port_state *egress,
					   __u32 length, bool is_in_one_buffer)
{
	/* The kernel allows for one tag (`xdp_ok_fwd_dev`). */
	if (length > egress->mtu + ETHERNET + TAG)
		return false;
	/* In generic mode it leaves as a socket buffer, which every driver takes. */
	if (ingress->generic && is_in_one_buffer)
		return true;
	if (egress->redirect_cpus && bpf_get_smp_processor_id() >= egress->redirect_cpus)
		return false;
	return egress->redirect_buffers >= (is_in_one_buffer ? 1 : SEVERAL_BUFFERS);
}

/* Comes before the rewrite, so that a capture shows the frame as it arrived. */
static __always_inline void count_redirect(const struct ingress *in, const struct packet *packet, __u32 egress)
{
	struct counts *out = counts_of(egress);
	struct count_page *first = in->port->generic ? element(&counts, 0) : 0;

	count(in, packet, OUTCOME_FORWARDED, FATE_FORWARDED);
	if (out)
		out->transmitted++;
	if (first)
		first->_last_generic = own_slot;
}
