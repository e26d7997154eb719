/* Whether a packet may skip the kernel. src/kernel_path/classes.rs explains the classes of detour. */
#pragma once

#include "offloads.h"

enum detour_kind { OF_TRANSIT, OF_OSPF };

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(key_size, sizeof(struct detour_key));
	__uint(value_size, 8);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} detours SEC(".maps");

static __always_inline __u64 classes_of(__u32 bank, const struct packet *packet, enum side side)
{
	const __u32 words = packet->is_ipv6 ? 4 : 1;
	struct detour_key key __attribute__((aligned(8))) = { .bits = 32 + 32 * words, .bank_and_side = 4 * packet->is_ipv6 + 2 * bank + side };

	for (__u32 word = 0; word < words; word++)
		((__be32 *)key.address)[word] = address_of(packet, side)[word];
	const __u64 *classes = bpf_map_lookup_elem(&detours, &key);
	return classes ? *classes : 0;
}

static __always_inline bool takes_detour(const struct ingress *in, const struct packet *packet, enum detour_kind kind)
{
	__u32 generation = *(volatile __u32 *)&in->shared->detour_generation;
	barrier();
	__u64 bank = within(generation, 2);
	__u64 classes = in->shared->used_classes[bank][packet->is_ipv6];

	if (classes)
		classes = in->shared->detour_classes[within(in->arrival.interface, INTERFACES)][bank][packet->is_ipv6][kind];
	if (!classes)
		return false;
	classes &= classes_of(bank, packet, DESTINATION);
	if (classes)
		classes &= classes_of(bank, packet, SOURCE);
	barrier();
	/* If the bank was being rewritten, there is no telling. */
	return classes || generation != *(volatile __u32 *)&in->shared->detour_generation;
}

/* An offer is sent to an address that its client does not have yet, and the client reads it off the interface. */
static __always_inline bool is_for_dhcp_client(const struct packet *packet)
{
	enum { SERVER = 67, CLIENT = 68 };
	const struct ports *ports = payload_of(packet);

	return packet->ip->protocol == UDP && HOLDS(packet, ports) && ports->destination == bpf_htons(CLIENT) &&
	       ports->source == bpf_htons(SERVER);
}

/* A checksum that is left unfinished behind one of these would go unnoticed. */
static __always_inline bool hides_transport_header(const struct packet *packet)
{
	__u32 next = protocol_of(packet);

	return next == HOP_BY_HOP || next == ROUTING || next == DESTINATION_OPTIONS;
}

/* Why the kernel must have this transit packet, or OUTCOME_FORWARDED if it need not. */
static __always_inline enum outcome admit(const struct ingress *in, const struct packet *packet)
{
	const struct port_state *port = in->port;

	if (takes_detour(in, packet, OF_TRANSIT) || (packet->is_ipv6 && total_length(packet) > in->shared->longest_ipv6))
		return OUTCOME_KERNEL_PATH;
	if (!packet->is_ipv6 && is_for_dhcp_client(packet))
		return OUTCOME_DHCP;
	if (packet->is_ipv6 && port->offloads && hides_transport_header(packet))
		return OUTCOME_OFFLOADED;
	return port->offloads == ANY_OFFLOAD && is_unfinished(port, packet) ? OUTCOME_OFFLOADED : OUTCOME_FORWARDED;
}
