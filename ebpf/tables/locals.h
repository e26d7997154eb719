/* This host's addresses, and its OSPF neighbors. */
#pragma once

#include "lib/headers.h"

TABLE(struct local_table, locals);
/* The IPv4 addresses that found no room in their set. There can be thousands, one or two for each VLAN. */
ARRAY(more_locals, BPF_MAP_TYPE_HASH, 1);

/* Zero is in nearly every set. */
static __always_inline bool holds(const struct set *set, __u32 member)
{
	const __u32 *pair = set->pairs[within(member * (__u32)SET_MULTIPLIER >> (32 - SET_BITS), 1 << SET_BITS)];

	return pair[0] == member || pair[1] == member;
}

/* An address as a member of a set. */
static __always_inline __u32 folded(const __u32 *words, bool is_ipv6)
{
	const __u64 factor = FOLD_MULTIPLIER;
	__u64 sum;

	if (!is_ipv6)
		return words[0];
	sum = words[0] + factor * (words[1] + factor * (words[2] + factor * words[3]));
	return sum + (sum >> 32);
}

static __always_inline bool is_local(const __be32 *address, bool is_ipv6)
{
	return holds(is_ipv6 ? &locals.ipv6 : &locals.ipv4, folded(address, is_ipv6));
}

static __always_inline bool is_to_local(const struct packet *packet)
{
	return is_local(address_of(packet, DESTINATION), packet->is_ipv6);
}

static __always_inline bool is_local_source(__be32 source)
{
	return holds(&locals.ipv4, source) || (locals.has_more && element(&more_locals, source));
}

static __always_inline bool is_from_neighbor(const struct packet *packet)
{
	const struct ospf *ospf = payload_of(packet);

	return HOLDS(packet, ospf) && ospf->version == (packet->is_ipv6 ? 3 : 2) &&
	       holds(&locals.neighbors, folded(address_of(packet, SOURCE), packet->is_ipv6) + ospf->router_id * 3);
}
