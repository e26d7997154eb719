/*
 * Hands the BFD packets of our neighbors to a socket on another port. Port 3784 itself stays free for a BGP daemon,
 * which gets all the other packets.
 */

#include <linux/bpf.h>
#include <linux/in.h>

#include <bpf/bpf_helpers.h>

#define BFD_PORT 3784
#define AF_INET 2

/* An IPv4 address is in the first word. No address stands for any on the interface. */
struct neighbor {
	__u32 ifindex;
	__u32 is_ipv6;
	__u32 address[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct neighbor);
	__type(value, __u8);
} neighbors SEC(".maps");

/* For IPv4 and for IPv6. */
struct {
	__uint(type, BPF_MAP_TYPE_SOCKMAP);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, __u64);
} sockets SEC(".maps");

SEC("sk_lookup")
int crowfly_bfd(struct bpf_sk_lookup *lookup)
{
	if (lookup->protocol != IPPROTO_UDP || lookup->local_port != BFD_PORT)
		return SK_PASS;

	__u32 is_ipv6 = lookup->family != AF_INET;
	struct neighbor any = { .ifindex = lookup->ingress_ifindex, .is_ipv6 = is_ipv6 };
	struct neighbor sender = any;

	/* Each reads as zero in the other family. */
	sender.address[0] = lookup->remote_ip4 | lookup->remote_ip6[0];
	sender.address[1] = lookup->remote_ip6[1];
	sender.address[2] = lookup->remote_ip6[2];
	sender.address[3] = lookup->remote_ip6[3];
	if (!bpf_map_lookup_elem(&neighbors, &sender) && !bpf_map_lookup_elem(&neighbors, &any))
		return SK_PASS;

	struct bpf_sock *socket = bpf_map_lookup_elem(&sockets, &is_ipv6);

	if (socket) {
		bpf_sk_assign(lookup, socket, 0);
		bpf_sk_release(socket);
	}
	return SK_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
