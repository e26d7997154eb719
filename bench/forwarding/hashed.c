// The limit of forwarding IPv6 in the driver: three hashed reads that overlap, as in src/fib/ipv6/index.rs. It knows only
// prefixes from /25 to /48, never changes, and checks and counts nothing.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// hashed.rs defines GROUPS, LINES, BUCKETS, WORDS and SECRET.
#define INLINE_LEAVES 20

struct gateway {
	__u32 macs[3];
	__u32 ifindex;
};

struct line {
	__u64 starts[4];
	__u64 head;
	__u8 earlier[4];
	__u8 leaves[INLINE_LEAVES];
};

struct table {
	struct gateway gateways[GROUPS];
	__u16 seeds[BUCKETS];
	struct line lines[LINES];
	// The leaf of each word of the trie.
	__u8 more[WORDS];
};

// With this flag the table starts at a cache line.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct table);
} table SEC(".maps");

static __always_inline __u64 below(__u64 value, __u64 limit)
{
	asm volatile("if %0 < %1 goto +1; %0 = 0" : "+r"(value) : "i"(limit));
	return value;
}

static __always_inline __u64 tag_of(__u64 half, __u64 depth)
{
	return (half & ((1ull << 8 * depth) - 1)) | depth << 40;
}

static __always_inline __u32 leaf_of(const struct table *routes, __u64 half)
{
	const struct line *lines[3];

#pragma unroll
	for (int level = 2; level >= 0; level--) {
		__u64 hash = (tag_of(half, 3 + level) ^ SECRET) * 0x9e3779b97f4a7c15;

		hash ^= hash >> 32;
		__u32 spread = (__u32)hash * (2 * routes->seeds[(hash >> 48) % BUCKETS] + 1);

		lines[level] = &routes->lines[below((__u64)spread * LINES >> 32, LINES)];
		*(const volatile __u64 *)lines[level];
	}
#pragma unroll
	for (int level = 2; level >= 0; level--) {
		const struct line *line = lines[level];

		if ((line->head ^ tag_of(half, 3 + level)) << 21)
			continue;

		__u64 byte = half >> 8 * (3 + level) & 0xff, word = below(byte / 64, 4);
		__u64 run = line->earlier[word] + __builtin_popcountll(line->starts[word] << (63 - byte % 64)) - 1;
		__u32 leaf = run < INLINE_LEAVES ? line->leaves[below(run, INLINE_LEAVES)] :
						   routes->more[below(((line->head >> 43) + 1) * 8 + run, WORDS)];

		if (leaf)
			return leaf;
	}
	return 0;
}

SEC("xdp")
int forward(struct xdp_md *context)
{
	struct ethhdr *ethernet = (void *)(long)context->data;
	struct ipv6hdr *ip = (void *)(ethernet + 1);
	__u32 first = 0;
	struct table *routes = bpf_map_lookup_elem(&table, &first);

	if (!routes || (void *)(ip + 1) > (void *)(long)context->data_end || ethernet->h_proto != bpf_htons(ETH_P_IPV6))
		return XDP_PASS;

	__u32 leaf = leaf_of(routes, *(const __u64 *)&ip->daddr);
	struct gateway *gateway = &routes->gateways[below(leaf, GROUPS)];

	if (!leaf)
		return XDP_DROP;
	ip->hop_limit--;
	for (int word = 0; word < 3; word++)
		((__u32 *)ethernet)[word] = gateway->macs[word];
	return bpf_redirect(gateway->ifindex, 0);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
