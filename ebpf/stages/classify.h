/* Telling transit packets and OSPF from the rest of this router's own traffic. Only a transit packet goes on. */
#pragma once

#include "lib/state.h"
#include "stages/admit.h"
#include "tables/interfaces.h"
#include "tables/locals.h"

/* The two groups of OSPF, by their last byte. */
#define ALL_SPF_ROUTERS 5
#define ALL_D_ROUTERS 6

static __always_inline bool is_for_us(const struct packet *packet, const struct state *state)
{
	return is_unwrapped(state) || mac_at(packet->ethernet->destination) == (row_of(state->in.interface)->station & MAC_MASK);
}

static __always_inline int not_for_us(const struct packet *packet)
{
	return is_to_group(packet->ethernet) ? OUTCOME_MULTICAST : OUTCOME_FOREIGN_MAC;
}

/* For a frame whose first buffer ends within its IP header. A worker counts a runt. */
static __always_inline int classify_short(const struct packet *packet, const struct state *state)
{
	if (!HOLDS(packet, packet->ethernet) || bpf_xdp_get_buff_len(packet->ctx) >= packet->link_bytes + fixed_length(packet))
		return OUTCOME_SPLIT_HEADERS;
	return is_for_us(packet, state) ? TO_WORKER : not_for_us(packet);
}

static __always_inline bool is_to_ospf_group(const struct packet *packet)
{
	const __be32 *words = address_of(packet, DESTINATION);
	__u32 number = packet->is_ipv6 ? bpf_ntohl(words[3]) : bpf_ntohl(words[0]) - 0xe0000000;

	if (packet->is_ipv6 && (words[0] != bpf_htonl(0xff020000) || words[1] || words[2]))
		return false;
	return number == ALL_SPF_ROUTERS || number == ALL_D_ROUTERS;
}

static __always_inline bool is_to_multicast(const struct packet *packet)
{
	return packet->is_ipv6 ? *(const __u8 *)packet->ip6->destination == 0xff : is_multicast(packet->ip->destination);
}

/* The same as `is_special` in src/forward/ipv6.rs: multicast, link-local, or in ::/16. */
static __always_inline bool is_special(const __be32 *address)
{
	__u32 start = bpf_ntohs(*(const __be16 *)address);

	return start >= 0xff00 || (start & 0xffc0) == 0xfe80 || !start;
}

/* The kernel may answer it for another host. One that is cut short may be such a message too. */
static __always_inline bool may_be_neighbor_discovery(const struct key *key)
{
	enum { ROUTER_SOLICITATION = 133, REDIRECT = 137 };

	return key->protocol == ICMPV6 && (!key->has_start || (key->icmp.type >= ROUTER_SOLICITATION && key->icmp.type <= REDIRECT));
}

/* A reply to a masquerade and a request to a forwarded port are addressed to this router too. */
static __always_inline bool ends_here(const struct packet *packet, const struct state *state)
{
	return !flow_has(state, PERMIT_FLOW) && is_to_local(packet);
}

static __always_inline bool is_ipv6_transit(const struct packet *packet, const struct state *state)
{
	return !is_special(packet->ip6->destination) && !is_special(packet->ip6->source) && !may_be_neighbor_discovery(&state->key) &&
	       !ends_here(packet, state);
}

/* A bridge may have to flood it and a tunnel to learn from it, so it then comes by the raw socket. */
static __always_inline bool is_ospf(const struct packet *packet, const struct state *state)
{
	return state->key.protocol == OSPF && !state->key.fragment && !is_indirect(state) &&
	       (packet->is_ipv6 || packet->ip->version_and_length == WITHOUT_OPTIONS);
}

static __always_inline int classify(const struct packet *packet, struct state *state)
{
	if (is_to_multicast(packet)) {
		if (!is_ospf(packet, state) || !is_to_ospf_group(packet))
			return OUTCOME_MULTICAST;
		if (!is_to_group(packet->ethernet) && !is_for_us(packet, state))
			return OUTCOME_FOREIGN_MAC;
	} else if (!is_for_us(packet, state)) {
		return not_for_us(packet);
	} else if (packet->is_ipv6) {
		if (is_ipv6_transit(packet, state))
			return GO_ON;
		/* A transit address can fold to the same word as a local one, and a worker would forward it without `admit`. */
		if (!is_special(packet->ip6->destination))
			return OUTCOME_LOCAL;
	} else if (is_local_source(packet->ip->source)) {
		/* The kernel knows what to make of a packet from one of its own addresses, or from none. */
		return OUTCOME_LOCAL;
	} else if (!ends_here(packet, state)) {
		return GO_ON;
	}
	if (!is_ospf(packet, state))
		return OUTCOME_LOCAL;
	if (takes_detour(packet, state, OF_OSPF))
		return OUTCOME_KERNEL_PATH;
	return is_from_neighbor(packet) ? NEIGHBORS_OSPF : STRANGERS_OSPF;
}
