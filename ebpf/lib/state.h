/* What the stages of a port's program have in common: the features that it holds, and what it knows of a frame. */
#pragma once

#include "lib/key.h"

/* Set before loading. The verifier removes the code of every feature that it lacks. */
const volatile struct variant variant SEC(".rodata.variant") = {};

#define HAS(feature) (variant.features & FEATURE_##feature)

/*
 * What a stage returns. Any other value is an `enum outcome` with which the frame goes to the kernel or is dropped.
 */
enum verdict {
	GO_ON = OUTCOME_FORWARDED,
	TO_WORKER = OUTCOMES,
	STRANGERS_OSPF,
	NEIGHBORS_OSPF,
	/* These only call for the next stage. */
	PPPOE_SESSION,
	BY_IPV6_RULES,
};

struct arrival {
	/* The port's slot if the frame is for no interface. */
	__u16 interface;
	/* Of the tags that are in the frame, and of what a tunnel has put before the packet. */
	__u8 tag_bytes;
	/* That of its inner tag. */
	__u8 tag_priority;
	/* The tag that the NIC has taken out of the frame, or zero. */
	__u32 stripped;
};

struct departure {
	__u64 tags;
	__u8 tag_bytes;
	/* NO_PORT if the egress is on a bond that has no member to send. */
	__u8 slot;
	/* For a packet that goes into a tunnel, the MAC address that the outer one is sent to. */
	__u8 next_hop[6];
};

/* For a packet that goes into a tunnel. */
struct wrapping {
	/* Of its flow. */
	__u32 hash;
	__u16 endpoint;
	/* The interface that the outer packet leaves by. */
	__u16 underlay;
};

/* The entry owns it, and each stage fills in its part. It holds no pointer, so any stage can be a global function. */
struct state {
	struct entry entry __attribute__((aligned(8)));
	struct departure out;
	struct arrival in;
	struct key key;
	/* Of the datagram, and of what follows that in the frame. */
	__u16 length;
	union {
		__u16 padding;
		/* Once a filter has dropped the packet, as `struct way` has it. */
		__u16 rule;
	};
	bool is_ipv6;
	bool is_in_pieces;
	bool has_other_paths;
	/* The packet and the permit have each other's destination. */
	bool is_swapped;
	/* The outcome with which the firewall takes a transit packet to the kernel, or zero. */
	__u8 objection;
	/* An `enum way_in`. */
	__u8 way_in;
	/* What a tunnel is to put before the packet, or zero. */
	__u8 wrapping_bytes;
	struct wrapping wrapping;
	struct permit permit;
};

static __always_inline bool is_ruled_out(int outcome)
{
	return outcome == OUTCOME_DENIED || outcome == OUTCOME_POLICED;
}

static __always_inline __u32 own_slot(void)
{
	return variant.slot % SLOTS;
}

/* Whether the permit has one of these flags, which only that of a flow can. */
static __always_inline bool flow_has(const struct state *state, __u32 flags)
{
	return HAS(FLOWS) && state->permit.flags & flags;
}

/* Whether it has come through a bridge or out of a tunnel. */
static __always_inline bool is_indirect(const struct state *state)
{
	return (HAS(BRIDGES) || HAS(TUNNELS)) && state->way_in != WAY_IN_DIRECT;
}

static __always_inline bool is_unwrapped(const struct state *state)
{
	return HAS(TUNNELS) && state->way_in == WAY_IN_TUNNEL;
}

static __always_inline __u32 wrapping_bytes(const struct state *state)
{
	return HAS(TUNNELS) ? state->wrapping_bytes : 0;
}

static __always_inline bool is_ipv6(const struct state *state)
{
	return HAS(IPV6) && state->is_ipv6;
}

static __always_inline struct packet packet_of(struct xdp_md *ctx, const struct state *state, bool is_ipv6)
{
	return packet_in(ctx, state->in.tag_bytes, is_ipv6);
}

/* Calls a function whose last argument is the family. That is a constant in each of its two copies. */
#define BY_FAMILY(state, function, ...) (is_ipv6(state) ? function(__VA_ARGS__, true) : function(__VA_ARGS__, false))
