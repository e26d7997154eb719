/* Which of several paths a packet takes, and which member of a bond. src/forward/flow.rs gives the same answers. */
#pragma once

#include "headers.h"

static __always_inline __u64 mix(__u64 value)
{
	value *= MULTIPLIER;
	return value ^ value >> 32;
}

/* Both as one word, or zero. Only the first fragment has them, so no fragment is hashed by them. */
static __always_inline __u64 ports_of(const struct packet *packet)
{
	const struct ports *ports = payload_of(packet);

	if (has_ports(packet) && !is_fragment(packet) && total_length(packet) >= fixed_length(packet) + sizeof(*ports) &&
	    HOLDS(packet, ports))
		return *(const __u32 *)ports;
	return 0;
}

static __always_inline __u64 flow_label(const struct packet *packet)
{
	return bpf_ntohl(packet->ip6->version_class_and_label) & FLOW_LABEL;
}

/* For all but ICMP errors. */
static __always_inline __u64 flow_bucket(__u64 seed, const struct packet *packet)
{
	const __u64 *addresses = (const void *)address_of(packet, SOURCE);
	__u64 ports = ports_of(packet), protocol = protocol_of(packet);

	if (!packet->is_ipv6)
		return mix(mix(mix(addresses[0] ^ seed) ^ (ports << 8 | protocol))) >> 56;
	for (int word = 0; word < 4; word++)
		seed = mix(seed ^ addresses[word]);
	return mix(mix(seed ^ (ports << 32 | flow_label(packet) << 8 | protocol))) >> 56;
}

static __always_inline __u64 member_bucket(__u64 seed, const struct packet *packet)
{
	const __u64 *addresses = (const void *)address_of(packet, SOURCE);
	__u64 hash = packet->is_ipv6 ? flow_label(packet) : addresses[0];

	for (int word = 0; packet->is_ipv6 && word < 4; word++)
		hash = mix(hash) ^ addresses[word];
	return (mix(hash ^ ~seed) ^ ports_of(packet)) * MULTIPLIER >> 56;
}
