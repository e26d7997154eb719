/* Dropping a packet from or to a blocked prefix, as the kernel's forward hook would. Both engines' packets pass this stage. */
#pragma once

#include "lib/state.h"
#include "lib/tuple.h"
#include "tables/blocks.h"
#include "tables/locals.h"

static __always_inline bool block_of_family(struct xdp_md *ctx, const struct state *state, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);

	if (!has_ip_header(&packet))
		return false;
	/* That hook sees the new destination of a translated flow. */
	const bool is_to_be_swapped = flow_has(state, PERMIT_NEW_DESTINATION) && !state->is_swapped;
	__be32 destination[4];

	for (__u32 word = 0; word < address_words(is_ipv6); word++) {
		destination[word] = address_of(&packet, DESTINATION)[word];
		barrier_var(destination[word]);
		if (is_to_be_swapped)
			destination[word] = state->permit.translated[address_words(is_ipv6) + word];
	}

	const __u32 length = ETHERNET + total_length(&packet);
	struct block_hits *hits = hits_of_block(address_of(&packet, SOURCE), is_ipv6);

	if (!hits)
		hits = hits_of_block(destination, is_ipv6);
	/* With thousands of addresses, a worker is the first to find that some packets are for this router. */
	if (!hits || (!is_ipv6 && is_local_source(destination[0])))
		return false;
	__sync_fetch_and_add(&hits->packets, 1);
	__sync_fetch_and_add(&hits->bytes, length);
	return true;
}

/* This is in every program, as a block cannot wait for another to be loaded. */
__noinline int unless_blocked(struct xdp_md *ctx, struct state *state, int verdict)
{
	if (!state || (verdict != GO_ON && verdict != TO_WORKER))
		return verdict;
	return BY_FAMILY(state, block_of_family, ctx, state) ? OUTCOME_BLOCKED : verdict;
}
