// The limit of forwarding in the driver: one read of a flat table of /24s. It checks and counts nothing.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// flat.rs defines ENTRY, and has these sizes too. The load never leaves 240.0.0.0/4, so the rest of a whole table would not be read.
#define BLOCKS (1 << 20)
#define GATEWAYS 16

struct gateway {
	__u32 macs[3];
	__u32 ifindex;
};

struct table {
	struct gateway gateways[GATEWAYS];
	ENTRY blocks[BLOCKS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct table);
} table SEC(".maps");

SEC("xdp")
int forward(struct xdp_md *context)
{
	struct ethhdr *ethernet = (void *)(long)context->data;
	struct iphdr *ip = (void *)(ethernet + 1);
	__u32 first = 0;
	struct table *routes = bpf_map_lookup_elem(&table, &first);

	if (!routes || (void *)(ip + 1) > (void *)(long)context->data_end || ethernet->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;

	struct gateway *gateway = &routes->gateways[routes->blocks[(bpf_ntohl(ip->daddr) >> 8) % BLOCKS] % GATEWAYS];
	__u32 sum = ip->check + bpf_htons(0x0100);

	ip->check = sum + (sum >= 0xffff);
	ip->ttl--;
	for (int word = 0; word < 3; word++)
		((__u32 *)ethernet)[word] = gateway->macs[word];
	return bpf_redirect(gateway->ifindex, 0);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
