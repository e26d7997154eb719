/* The XDP program of one port: it sorts frames between the kernel, the workers and the driver. */

#include "capture.h"
#include "forward.h"

/* OSPF from a known neighbour goes round a worker that is this far behind. */
#define OSPF_PATIENCE 256

/* Set before loading, so that the verifier removes what is switched off. */
const volatile struct {
	__u32 slot;
	__u32 most_backlog;
	__u32 in_driver;
} settings = {};

ARRAY(tallies, BPF_MAP_TYPE_PERCPU_ARRAY, SLOTS * sizeof(struct tally));
ARRAY(queues, BPF_MAP_TYPE_ARRAY, sizeof(struct queue));
ARRAY(sockets, BPF_MAP_TYPE_XSKMAP, 4);

/* Linux 6.8 and later. veth hides a tag from XDP whatever its offloads are set to. */
extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, __be16 *protocol, __u16 *tci) __ksym __weak;

/* See `Set` in src/dataplane/shared.rs. Zero is in nearly every set. */
static __always_inline bool holds(const __u32 *set, __u32 key)
{
	const __u32 *pair = set + within(key * 0x9e3779b1u >> 20, SET_SIZE / 2) * 2;

	return pair[0] == key || pair[1] == key;
}

static __always_inline bool is_from_neighbor(const struct shared *shared, void *data, void *end)
{
	return data + 42 <= end && WORD(8, data, 34) == 2 &&
	       holds(shared->neighbors, WORD(32, data, 26) + WORD(32, data, 38) * 3);
}

static __always_inline void count(struct xdp_md *ctx, struct shared *shared, struct tally *own, enum outcome outcome)
{
	own->outcomes[outcome]++;
	if (shared->captured_fates)
		capture(ctx, shared, settings.slot, outcome);
}

static __always_inline int sort(struct xdp_md *ctx, const bool asks_for_vlan)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	struct shared *shared = element(&shared_map, 0);
	struct tally *all = element(&tallies, 0);
	struct headers *headers = data;
	enum outcome outcome;
	bool is_ospf = false;

	if (!shared || !all || data + ETHERNET > end)
		return XDP_PASS;

	__u32 slot = within(settings.slot, SLOTS);
	const struct port *port = &shared->ports[slot];
	struct tally *own = all + slot;

	/* What a worker handed back meets a generic program again, and bears this mark. */
	if (port->generic && (WORD(64, data, 6) & MAC_MASK) == port->mac)
		return XDP_PASS;
	own->received++;

	__u16 ethertype = WORD(16, data, 12), tag[2];
	outcome = ethertype == bpf_htons(0x8100) || ethertype == bpf_htons(0x88a8) ? VLAN : NOT_IPV4;
	if (ethertype != bpf_htons(0x0800))
		goto pass;
	outcome = VLAN;
	if (asks_for_vlan && !bpf_xdp_metadata_rx_vlan_tag(ctx, &tag[0], &tag[1]))
		goto pass;

	bool is_ours = (WORD(64, data, 0) & MAC_MASK) == port->mac;
	outcome = WORD(8, data, 0) & 1 ? MULTICAST : FOREIGN_MAC;
	if (data + sizeof(*headers) > end) {
		if (!is_ours)
			goto pass;
		goto offer;
	}

	__u32 destination = WORD(32, data, 30);
	is_ospf = headers->protocol == OSPF && headers->version_and_length == 0x45 && !is_fragment(headers);
	if ((destination & 0xf0) == 224) {
		/* AllSPFRouters and AllDRouters. */
		if (!is_ospf || (destination != bpf_htonl(0xe0000005) && destination != bpf_htonl(0xe0000006)))
			outcome = MULTICAST;
		else if (is_ours || outcome == MULTICAST)
			goto offer;
		goto pass;
	}
	if (!is_ours)
		goto pass;
	/* The kernel knows what to make of a packet from one of its own addresses, or from none. */
	outcome = LOCAL;
	if (holds(shared->locals, WORD(32, data, 26)))
		goto pass;
	if (holds(shared->locals, destination)) {
		if (!is_ospf)
			goto pass;
		goto offer;
	}
	is_ospf = false;

	if (settings.in_driver) {
		__u32 wanted = bpf_ntohs(WORD(16, data, 16)) + ETHERNET, length = end - data;
		struct entry entry;

		if (length != wanted)
			length = bpf_xdp_get_buff_len(ctx);
		if (length <= port->mtu + ETHERNET && route(shared, slot, headers, end, length, &entry)) {
			__u64 egress = within(entry.port, SLOTS);

			count(ctx, shared, own, FORWARDED);
			__u32 field = port->is_virtual ? unfinished_field(headers, end, wanted - ETHERNET) : 0;
			if (field)
				finish_checksum(ctx, field, wanted - sizeof(*headers));
			all[egress].transmitted++;
			rewrite(headers, &entry);
			if (length != wanted)
				bpf_xdp_adjust_tail(ctx, wanted - length);
			return bpf_redirect(shared->ports[egress].ifindex, 0);
		}
	}

offer:
	outcome = NO_SOCKET;
	__u32 index = ctx->rx_queue_index;
	struct queue *queue = element(&queues, index);
	if (!queue || !element(&sockets, index))
		goto pass;
	outcome = OVERSIZE;
	if (bpf_xdp_get_buff_len(ctx) > port->longest)
		goto pass;

	__s32 backlog = queue->offered - *(volatile __u32 *)&queue->drained;
	outcome = OSPF_BACKLOG;
	if (is_ospf && (backlog > OSPF_PATIENCE || backlog >= (__s32)settings.most_backlog) &&
	    is_from_neighbor(shared, data, end))
		goto pass;
	/* The rest of the ring is kept for the OSPF of routers that are not neighbours yet. */
	if (!is_ospf && backlog >= (__s32)settings.most_backlog) {
		count(ctx, shared, own, OVERLOAD);
		return XDP_DROP;
	}
	queue->offered++;
	outcome = NO_SOCKET;
	if (bpf_redirect_map(&sockets, index, XDP_PASS) == XDP_REDIRECT)
		return XDP_REDIRECT;

pass:
	count(ctx, shared, own, outcome);
	return XDP_PASS;
}

SEC("xdp.frags")
int crowfly(struct xdp_md *ctx)
{
	return sort(ctx, false);
}

/* A program of its own, as the verifier refuses even a dead call for the tag unless it is bound to a device. */
SEC("xdp.frags")
int crowfly_vlan(struct xdp_md *ctx)
{
	return sort(ctx, true);
}

char licence[] SEC("license") = "Dual MIT/GPL";
