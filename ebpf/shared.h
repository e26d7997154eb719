/* The memory that the programs share with the process. src/dataplane/shared.rs has the same layout. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define SLOTS 64
#define SET_SIZE 8192
#define GROUPS 32768
#define ENTRIES (8 * GROUPS)
#define SPREADS 1024
#define MEMBERS 64

enum outcome {
	FORWARDED,
	NOT_IPV4,
	VLAN,
	FOREIGN_MAC,
	MULTICAST,
	LOCAL,
	OVERSIZE,
	NO_SOCKET,
	OSPF_BACKLOG,
	OVERLOAD,
	OUTCOMES,
};

enum fate { FATE_FORWARDED, FATE_DIVERTED, FATE_KERNEL, FATE_DROPPED };
enum action { FORWARD, SPREAD, STALE };
enum rp_filter { RP_OFF, RP_STRICT, RP_LOOSE };
enum redirects { NO_REDIRECTS, LINEAR_FRAMES, ANY_FRAME };

struct port {
	__u64 mac;
	__u32 ifindex;
	__u16 mtu;
	__u16 longest; /* frame that its sockets take */
	__u8 generic;
	__u8 is_virtual;
	__u8 rp_filter;
	__u8 redirects;
	__u32 unused[3];
};

/* In host byte order. A protocol or port above 65535 matches all. */
struct filter {
	__u64 slots;
	__u32 network, mask;
	__u32 protocol, port;
};

struct shared {
	__u32 captured_fates; /* a bit each; zero while nobody captures */
	__u32 capture_lost;
	struct filter filter;
	struct port ports[SLOTS];
	__u32 locals[SET_SIZE];
	__u32 neighbors[SET_SIZE];
};

struct entry {
	__u64 macs;
	__u32 macs_rest;
	__u16 limit;
	__u8 port;
	__u8 action;
};

struct spread {
	__u8 buckets[256];
	struct entry members[MEMBERS];
};

/* One version of all that is not copied on write. */
struct bank {
	__u16 root[65536];
	__u32 runs[256];
	struct entry entries[ENTRIES];
	__u64 sources[GROUPS];
	struct spread spreads[SPREADS];
};

struct table {
	__u64 generation; /* its lowest bit names the bank in use */
	__u64 seed;
	__u64 unused[6];
	__u16 middles[65536][256];
	__u16 tails[32768][256];
	struct bank banks[2];
	__u8 used[GROUPS];
};

struct tally {
	__u64 received;
	__u64 transmitted;
	__u64 outcomes[OUTCOMES];
};

/* Their difference is the backlog. Each has its own writer, and so its own cache line. */
struct queue {
	__u32 offered, unused[15];
	__u32 drained, unused_too[15];
};

#define ARRAY(name, kind, bytes)               \
	struct {                               \
		__uint(type, kind);            \
		__uint(key_size, 4);           \
		__uint(value_size, bytes);     \
		__uint(max_entries, 1);        \
	} name SEC(".maps")

ARRAY(shared_map, BPF_MAP_TYPE_ARRAY, sizeof(struct shared));

static __always_inline void *element(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

/* The value within a power of two, in a way that the compiler cannot drop and the verifier sees. */
static __always_inline __u64 within(__u64 value, __u64 size)
{
	barrier_var(value);
	return value & (size - 1);
}
