/* What a packet says above its addresses. Only `read_key` parses that. src/forward/key.rs is its twin. */
#pragma once

#include "lib/headers.h"

/* Where TCP has its flags. */
#define TCP_FLAGS 13

struct key {
	/* The first bytes of the transport header, as they lie in the packet. They are zero unless `has_start`. */
	union {
		struct ports ports;
		struct {
			__u8 type;
			__u8 code;
		} icmp;
		__u32 start;
	};
	/* IPv4's offset and its flag for more fragments, as they lie in the packet. */
	__be16 fragment;
	/* For IPv6, the first next header. */
	__u8 protocol;
	/* A later fragment has none, nor a packet that is too short, nor a frame whose first buffer is. */
	bool has_start;
};

static __always_inline void read_key(const struct packet *packet, struct key *key)
{
	const __u32 header = header_length(packet);
	const __u32 *start = (void *)packet->ip + header;
	const __be16 fragment = packet->is_ipv6 ? 0 : packet->ip->fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET);

	key->protocol = packet->is_ipv6 ? packet->ip6->next_header : packet->ip->protocol;
	key->fragment = fragment;
	if (HOLDS(packet, start) && !(fragment & FRAGMENT_OFFSET) && total_length(packet) >= header + sizeof(*start)) {
		key->start = *start;
		key->has_start = true;
	}
}

static __always_inline bool has_ports(const struct key *key)
{
	return key->protocol == UDP || key->protocol == TCP || key->protocol == SCTP;
}

/* Both as one word, or zero. Only the first fragment has them, so no fragment is hashed by them. */
static __always_inline __u64 ports_of_flow(const struct key *key)
{
	return has_ports(key) && !key->fragment ? key->start : 0;
}
