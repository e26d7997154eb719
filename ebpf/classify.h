/* Telling transit packets and OSPF from the rest of this router's own traffic. Only a transit packet goes on. */
#pragma once

#include "admit.h"
#include "deliver.h"

/* What a stage returns for a frame that it leaves to the next. */
#define GO_ON (-1)

/* The two groups of OSPF, by their last byte. */
#define ALL_SPF_ROUTERS 5
#define ALL_D_ROUTERS 6

static __always_inline int not_for_us(const struct ingress *in, const struct packet *packet)
{
	if (is_to_group(packet->ethernet))
		return to_kernel(in, packet, OUTCOME_MULTICAST);
	return to_kernel(in, packet, OUTCOME_FOREIGN_MAC);
}

static __always_inline int divert_ospf(const struct ingress *in, const struct packet *packet)
{
	if (takes_detour(in, packet, OF_OSPF))
		return to_kernel(in, packet, OUTCOME_KERNEL_PATH);
	return to_worker(in, packet, true);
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

/* The kernel may answer it for another host. */
static __always_inline bool is_neighbor_discovery(const struct packet *packet)
{
	enum { ROUTER_SOLICITATION = 133, REDIRECT = 137 };
	const __u8 *type = payload_of(packet);

	return packet->ip6->next_header == ICMPV6 && HOLDS(packet, type) && *type >= ROUTER_SOLICITATION && *type <= REDIRECT;
}

static __always_inline bool is_ipv6_transit(const struct ingress *in, const struct packet *packet)
{
	return !is_special(packet->ip6->destination) && !is_special(packet->ip6->source) && !is_neighbor_discovery(packet) &&
	       !holds(&in->shared->ipv6_locals, key_of(packet, DESTINATION));
}

/* The addresses that found no room in the set. There can be thousands, one or two for each VLAN. */
ARRAY(more_locals, BPF_MAP_TYPE_HASH, 1);

static __always_inline bool is_local_source(const struct shared *shared, __be32 source)
{
	return holds(&shared->locals, source) || (shared->has_more_locals && element(&more_locals, source));
}

static __always_inline int classify(const struct ingress *in, const struct packet *packet, bool is_ours)
{
	bool is_ospf = protocol_of(packet) == OSPF && !is_fragment(packet) &&
		       (packet->is_ipv6 || packet->ip->version_and_length == WITHOUT_OPTIONS);

	if (is_to_multicast(packet)) {
		if (!is_ospf || !is_to_ospf_group(packet))
			return to_kernel(in, packet, OUTCOME_MULTICAST);
		if (!is_ours && !is_to_group(packet->ethernet))
			return not_for_us(in, packet);
	} else if (!is_ours) {
		return not_for_us(in, packet);
	} else if (packet->is_ipv6) {
		if (is_ipv6_transit(in, packet))
			return GO_ON;
		/* A transit address can share its key with a local one, and a worker would forward it without `admit`. */
		is_ospf = is_ospf && is_special(packet->ip6->destination);
	} else if (is_local_source(in->shared, packet->ip->source)) {
		/* The kernel knows what to make of a packet from one of its own addresses, or from none. */
		return to_kernel(in, packet, OUTCOME_LOCAL);
	} else if (!holds(&in->shared->locals, packet->ip->destination)) {
		return GO_ON;
	}
	return is_ospf ? divert_ospf(in, packet) : to_kernel(in, packet, OUTCOME_LOCAL);
}
