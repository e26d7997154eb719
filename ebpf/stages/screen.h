/*
 * Asking the proof about the operator's firewall whether a packet may skip it, and on which terms. Both engines' packets
 * pass this stage. src/forward/permit.rs holds a worker to the terms, as the second half of this file does the driver.
 */
#pragma once

#include "lib/state.h"
#include "lib/tuple.h"
#include "tables/firewall.h"
#include "tables/interfaces.h"

#ifdef WITH_CONNTRACK
#include "stages/flows.h"
#else
#define follow_flow(ctx, state) ((state)->objection = OUTCOME_OLD_PROGRAM)
#endif

/* The same as `kind` in src/forward/permit.rs. */
static __always_inline __u32 kind_of(const struct packet *packet, const struct key *key)
{
	enum { NO_NEXT_HEADER = 59 };
	const __u32 protocol = key->protocol, least = protocol == TCP || protocol == SCTP ? SHORTEST_TCP_HEADER : SHORTEST_HEADER;
	const bool has_more = packet->is_ipv6 ? is_extension_header(protocol) || protocol == NO_NEXT_HEADER :
						key->fragment || packet->ip->version_and_length != WITHOUT_OPTIONS;

	return has_more || !key->has_start || total_length(packet) < fixed_length(packet) + least ? OPAQUE + protocol : protocol;
}

static __always_inline bool accepts_in_family(struct xdp_md *ctx, struct state *state, struct facts *facts, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	const struct tcp *tcp = payload_of(&packet);

	if (!has_ip_header(&packet))
		return false;
	read_key(&packet, &state->key);
	EACH_WORD(word, ports_word(is_ipv6))
		facts->words[word] = tuple_of(&packet)[word];
	facts->words[ports_word(is_ipv6)] = state->key.start;

	__u32 kind = kind_of(&packet, &state->key), flags = 0;
	if (kind == TCP) {
		if (!HOLDS(&packet, tcp))
			return false;
		flags = tcp->flags;
	}
	facts->words[KIND_WORD] = bpf_htonl(kind << 16 | flags);
	return judge(facts, state->in.interface, is_ipv6, &state->permit);
}

/* For a firewall that goes by no connection. This is in every program, as a new rule cannot wait for another to be loaded. */
__noinline int accepts_packet(struct xdp_md *ctx, struct state *state)
{
	struct facts facts = {};

	return state && BY_FAMILY(state, accepts_in_family, ctx, state, &facts);
}

/* Fills in the state's permit, or its objection. `admit` acts on that, as the packet may not be transit. */
static __always_inline void screen(struct xdp_md *ctx, struct state *state)
{
	const __u64 generation = begin_reading(&firewall.banks);
	const enum passage passage = is_ipv6(state) ? passage_of(true) : passage_of(false);

	state->permit.generation = generation;
	if (passage == PASSAGE_KERNEL || firewall.outdated == generation)
		state->objection = OUTCOME_KERNEL_PATH;
	else if (passage == PASSAGE_PACKETS)
		state->objection = accepts_packet(ctx, state) ? 0 : OUTCOME_KERNEL_PATH;
	else if (passage == PASSAGE_FLOWS && HAS(FLOWS))
		follow_flow(ctx, state);
	else if (passage == PASSAGE_FLOWS)
		state->objection = OUTCOME_OLD_PROGRAM;
	if (is_torn(&firewall.banks, generation))
		state->objection = OUTCOME_KERNEL_PATH;
	if (state->objection)
		state->permit.flags = 0;
}

/* The route and the filters go by the new destination. A second call gives the packet back as it came. */
static __always_inline void swap_destination(const struct packet *packet, struct state *state)
{
	const __u32 words = address_words(packet->is_ipv6);

	EACH_WORD(word, words) {
		const __u32 other = state->permit.translated[words + word];

		state->permit.translated[words + word] = tuple_of(packet)[words + word];
		tuple_of(packet)[words + word] = other;
	}
	state->key.ports.destination = state->permit.translated[2 * words] >> 16;
	state->is_swapped ^= 1;
}

static __always_inline bool swap_back(struct xdp_md *ctx, struct state *state, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);

	if (has_ip_header(&packet))
		swap_destination(&packet, state);
	return true;
}

/* For a packet that has its next hop. The kernel ends a masqueraded connection that leaves by another interface. */
static __always_inline bool permits_egress(const struct state *state)
{
	const struct permit *permit = &state->permit;
	const __u32 egress = state->entry.interface;

	if (permit->masquerade && permit->masquerade != row_of(egress)->ifindex)
		return false;
	if (permit->flags & PERMIT_ONE_PATH && state->has_other_paths)
		return false;
	return permit->node == NODE_FAST || (allows_egress(permit->node, place_of(egress)) && permit->generation == (__u32)begin_reading(&firewall.banks));
}
