// Counts each forwarded frame of the load, gives it a new destination and sends it round again.
// One queue runs it, so its state needs no atomics. tester.rs mirrors the layouts.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define DISCARD_PORT 9
#define VXLAN_PORT 4789
#define WRAPPING 50
#define DESTINATIONS (1 << 20)
#define BUCKETS (1 << 16)
#define BUCKET_NS 100

enum laps { ENDLESS, DOUBLING, TIMED };

struct settings {
	__u64 last_frame; // the count at which the load ends
	__u64 deadline;
	__u32 laps;
	__u8 macs[2 * ETH_ALEN];
	__be32 source; // a masquerade changes it
	__u8 wrapping[WRAPPING]; // the outer headers that a wrapped frame goes back with
	__u16 padding;
};

struct state {
	__u64 frames;
	__u64 missed_deadline;
};

struct load {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
	__u64 sent_at;
	__u8 laps_left;
} __attribute__((packed));

// A destination takes the place of bytes 2 to 5 of its address.
struct ipv6_load {
	struct ethhdr ethernet;
	struct ipv6hdr ip;
	struct udphdr udp;
} __attribute__((packed));

struct destinations {
	__be32 at[DESTINATIONS];
};

struct delays {
	__u64 frames[BUCKETS];
};

#define SINGLE(name)                              \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(max_entries, 1);           \
		__type(key, __u32);               \
		__type(value, struct name);       \
	} name SEC(".maps")

SINGLE(settings);
SINGLE(state);
SINGLE(destinations);
SINGLE(delays);

// Both entries are the way back to the router, so a broadcast doubles a frame.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, __u32);
} way_back SEC(".maps");

static __always_inline void record_delay(struct load *load)
{
	__u32 first = 0;
	struct delays *seen = bpf_map_lookup_elem(&delays, &first);
	__u64 now = bpf_ktime_get_ns();
	__u64 bucket = (now - load->sent_at) / BUCKET_NS;

	if (bucket >= BUCKETS)
		bucket = BUCKETS - 1;
	barrier_var(bucket);
	if (seen)
		seen->frames[bucket & (BUCKETS - 1)]++;
	load->sent_at = now;
}

static __always_inline void readdress(struct iphdr *ip, __be32 source, __be32 destination)
{
	__u16 *words = (__u16 *)ip;
	__u32 sum = 0;

	ip->saddr = source;
	ip->daddr = destination;
	ip->ttl = 64;
	ip->check = 0;
	barrier();
	for (int i = 0; i < 10; i++)
		sum += words[i];
	sum = (sum & 0xffff) + (sum >> 16);
	ip->check = ~(sum + (sum >> 16));
}

static __always_inline int go_round(struct xdp_md *context, const int is_ipv6, const int wrapping)
{
	void *start = (void *)(long)context->data;
	struct load *load = start + wrapping;
	struct ipv6_load *ipv6 = (void *)load;
	void *end = (void *)(long)context->data_end;
	__u32 first = 0;

	if (is_ipv6 ? (void *)(ipv6 + 1) > end || ipv6->ip.nexthdr != IPPROTO_UDP || ipv6->udp.dest != bpf_htons(DISCARD_PORT) :
		      (void *)(load + 1) > end || load->ip.protocol != IPPROTO_UDP || load->udp.dest != bpf_htons(DISCARD_PORT))
		return XDP_PASS;

	struct settings *set = bpf_map_lookup_elem(&settings, &first);
	struct state *now = bpf_map_lookup_elem(&state, &first);
	struct destinations *next = bpf_map_lookup_elem(&destinations, &first);
	if (!set || !now || !next)
		return XDP_ABORTED;

	__u64 count = ++now->frames;
	// Reading the clock for every frame would cost as much as the rest.
	if (count % 1024 == 0 && bpf_ktime_get_ns() > set->deadline)
		now->missed_deadline = set->deadline;
	if (count >= set->last_frame || now->missed_deadline == set->deadline)
		return XDP_DROP;
	if (!is_ipv6 && set->laps == TIMED) {
		record_delay(load);
		if (--load->laps_left == 0)
			return XDP_DROP;
	}
	__builtin_memcpy(start, set->wrapping, wrapping);
	__builtin_memcpy(load, set->macs, sizeof(set->macs));
	if (is_ipv6) {
		*(__be32 *)((void *)ipv6 + ETH_HLEN + __builtin_offsetof(struct ipv6hdr, daddr) + 2) = next->at[count % DESTINATIONS];
		ipv6->ip.hop_limit = 64;
	} else {
		readdress((void *)load + ETH_HLEN, set->source, next->at[count % DESTINATIONS]);
	}
	return bpf_redirect_map(&way_back, 0, set->laps == DOUBLING ? BPF_F_BROADCAST : 0);
}

SEC("xdp")
int circulate(struct xdp_md *context)
{
	struct load *load = (void *)(long)context->data;

	if ((void *)(load + 1) > (void *)(long)context->data_end)
		return XDP_PASS;
	if (load->ethernet.h_proto == bpf_htons(ETH_P_IP))
		return load->udp.dest == bpf_htons(VXLAN_PORT) ? go_round(context, 0, WRAPPING) : go_round(context, 0, 0);
	return load->ethernet.h_proto == bpf_htons(ETH_P_IPV6) ? go_round(context, 1, 0) : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
