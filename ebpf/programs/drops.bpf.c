/*
 * Counts the packets that the XDP program redirected and the egress then dropped. The program has returned by
 * then, so only the kernel's tracepoints can tell.
 */

#include "tables/counts.h"
#include "tables/ports.h"

/* As much of the kernel's structures as is read. The loader finds where these fields really lie. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net {
	__u64 net_cookie;
};

typedef struct {
	struct net *net;
} possible_net_t;

struct net_device {
	int ifindex;
	possible_net_t nd_net;
};
#pragma clang attribute pop

/* What the kernel reports as the map of a redirect to an interface's index. */
#define NO_MAP 0x7fffffff

/* The slot of the port with this index, or -1. */
__noinline int slot_of(__u32 ifindex)
{
	for (int slot = 0; slot < SLOTS; slot++)
		if (ports.slots[slot].ifindex == ifindex)
			return slot;
	return -1;
}

/* A tracepoint fires for every network namespace. */
static __always_inline bool is_here(const struct net_device *device)
{
	return device && device->nd_net.net->net_cookie == ports.namespace;
}

static __always_inline void refused(int ingress, int egress, __u32 packets)
{
	struct count_page *all = first_counts(), *bytes = first_page(OF_BYTES);

	if (!all || !bytes || ingress < 0 || egress < 0)
		return;
	all->interfaces[within(ingress, SLOTS)].refused_in += packets;
	all->interfaces[within(egress, SLOTS)].refused_out += packets;
	/* The kernel does not say how long they were. */
	bytes->interfaces[within(ingress, SLOTS)].refused_in += packets * all->_last_lengths[0];
	bytes->interfaces[within(egress, SLOTS)].refused_out += packets * all->_last_lengths[1];
}

/* A driver was given a batch. The arguments are the ingress, the egress, the packets sent and those dropped. */
SEC("tp_btf/xdp_devmap_xmit")
int crowfly_batch(__u64 *arguments)
{
	const struct net_device *ingress = (void *)arguments[0], *egress = (void *)arguments[1];
	__u32 dropped = arguments[3];

	if (dropped && ingress && is_here(egress))
		refused(slot_of(ingress->ifindex), slot_of(egress->ifindex), dropped);
	return 0;
}

/* The kernel did not get as far as the driver. The first argument is the ingress, and the last the egress's index. */
SEC("tp_btf/xdp_redirect_err")
int crowfly_error(__u64 *arguments)
{
	const struct net_device *ingress = (void *)arguments[0];
	__u32 map = arguments[5], egress = arguments[6];

	if (map == NO_MAP && is_here(ingress))
		refused(slot_of(ingress->ifindex), slot_of(egress), 1);
	return 0;
}

/* A driver refused what came from a generic port, which the kernel reports as a failed XDP_TX on the egress. */
SEC("tp_btf/xdp_exception")
int crowfly_generic(__u64 *arguments)
{
	const struct net_device *egress = (void *)arguments[0];
	const struct count_page *all = first_counts();
	__u32 action = arguments[2];

	if (all && action == XDP_TX && is_here(egress))
		refused(within(all->_last_generic, SLOTS), slot_of(egress->ifindex), 1);
	return 0;
}

char licence[] SEC("license") = "Dual MIT/GPL";
