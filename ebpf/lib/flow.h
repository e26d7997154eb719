/* Which of several paths a packet takes, and which member of a bond. src/forward/flow.rs gives the same answers. */
#pragma once

#include "lib/key.h"

static __always_inline __u64 mix(__u64 value)
{
	value *= MULTIPLIER;
	return value ^ value >> 32;
}

static __always_inline __u64 flow_label(const struct packet *packet)
{
	return bpf_ntohl(packet->ip6->version_class_and_label) & FLOW_LABEL;
}

static __always_inline __u64 flow_hash(__u64 seed, const struct packet *packet, const struct key *key)
{
	const __u64 *addresses = (const void *)address_of(packet, SOURCE);
	__u64 ports = ports_of_flow(key), protocol = key->protocol;

	if (!packet->is_ipv6)
		return mix(mix(mix(addresses[0] ^ seed) ^ (ports << 8 | protocol)));
	for (int word = 0; word < 4; word++)
		seed = mix(seed ^ addresses[word]);
	return mix(mix(seed ^ (ports << 32 | flow_label(packet) << 8 | protocol)));
}

/* For all but ICMP errors. */
static __always_inline __u64 flow_bucket(__u64 seed, const struct packet *packet, const struct key *key)
{
	return flow_hash(seed, packet, key) >> 56;
}

static __always_inline __u64 member_bucket(__u64 seed, const struct packet *packet, const struct key *key)
{
	const __u64 *addresses = (const void *)address_of(packet, SOURCE);
	__u64 hash = packet->is_ipv6 ? flow_label(packet) : addresses[0];

	for (int word = 0; packet->is_ipv6 && word < 4; word++)
		hash = mix(hash) ^ addresses[word];
	return (mix(hash ^ ~seed) ^ ports_of_flow(key)) * MULTIPLIER >> 56;
}
