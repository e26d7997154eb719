/*
 * On the TAP device through which workers give packets to the kernel: makes each arrive on the port
 * that it came in by, with its tags, so that ICMP sources, rp_filter and firewall rules see the real interface.
 */

#include "tables/ports.h"

#define TC_ACT_SHOT 2

SEC("tc")
int crowfly_back(struct __sk_buff *skb)
{
	__u8 slot;

	/* The worker has put the port's slot after the frame. Should that byte stay, it passes for padding. */
	if (bpf_skb_load_bytes(skb, skb->len - 1, &slot, 1))
		return TC_ACT_SHOT;
	bpf_skb_change_tail(skb, skb->len - 1, 0);

	const struct port_state *port = port_in(slot);
	__u64 mac = port->mac;

	if (port->generic && bpf_skb_store_bytes(skb, 6, &mac, 6, 0))
		return TC_ACT_SHOT;
	return bpf_redirect(port->ifindex, BPF_F_INGRESS);
}

char licence[] SEC("license") = "Dual MIT/GPL";
