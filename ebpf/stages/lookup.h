/* Finding a packet's next hop, and checking its source. See src/forward/lookup.rs. */
#pragma once

#include "lib/flow.h"
#include "lib/state.h"
#include "tables/interfaces.h"
#include "tables/routes.h"

static __always_inline bool is_icmp_error(const struct key *key, bool is_ipv6)
{
	enum { UNREACHABLE = 3, SOURCE_QUENCH, REDIRECT, TIME_EXCEEDED = 11, PARAMETER_PROBLEM, FIRST_INFORMATIONAL = 128 };
	const __u8 type = key->icmp.type;

	if (key->protocol != (is_ipv6 ? ICMPV6 : ICMP) || !key->has_start)
		return false;
	if (is_ipv6)
		return type < FIRST_INFORMATIONAL;
	return (type >= UNREACHABLE && type <= REDIRECT) || type == TIME_EXCEEDED || type == PARAMETER_PROBLEM;
}

static __always_inline bool choose_entry(__u64 bank, const struct packet *packet, struct state *state)
{
	struct entry *entry = &state->entry;
	__s64 leaf = leaf_of(bank, packet, DESTINATION);
	if (leaf < 0)
		return false;

	/* IPv6 follows the default topology, whose entries come first. */
	__u64 run = packet->is_ipv6 ? 0 : routes.roots[bank].runs[within(packet->ip->tos, 256)];
	const struct entry *found = entry_at(bank, run + leaf);
	if (!found)
		return false;
	copy_entry(entry, found);
	if (entry->limit == ACTION_SPREAD) {
		const struct spread *spread = spread_of(bank, entry);
		/* An ICMP error follows the flow that it quotes, which a worker works out. */
		if (!spread || is_icmp_error(&state->key, packet->is_ipv6))
			return false;

		__u64 bucket = within(flow_bucket(routes.seed, packet, &state->key), FLOW_BUCKETS);
		state->has_other_paths = true;
		copy_entry(entry, &spread->members[within(spread->buckets[bucket], MEMBERS)]);
	} else if (entry->limit == ACTION_STALE) {
		routes.used[within(leaf, GROUPS)] = 1;
		entry->limit = LEAST_LIMIT;
	}
	return true;
}

static __always_inline bool passes_source_check(__u64 bank, const struct packet *packet, const struct state *state)
{
	const __u32 interface = state->in.interface;
	__u32 check = HAS(SOURCE_CHECKS) ? row_of(interface)->source_checks[packet->is_ipv6] : SOURCE_CHECK_OFF;

	if (state->permit.flags & PERMIT_WAY_BACK)
		check = SOURCE_CHECK_STRICT;
	if (check == SOURCE_CHECK_OFF)
		return true;

	__s64 leaf = leaf_of(bank, packet, SOURCE);
	const struct sources *sources = leaf < 0 ? 0 : sources_at(bank, leaf);
	if (!sources)
		return false;
	if (check == SOURCE_CHECK_LOOSE || interface < SLOTS)
		return sources->ports >> (check == SOURCE_CHECK_LOOSE ? NO_PORT : interface) & 1;
	for (int place = 0; place < LISTED_SOURCES; place++)
		if (sources->stacked[place] == interface)
			return true;
	return false;
}

enum reading { FOUND, NOT_FOUND, TORN };

static __always_inline enum reading read_routes(const struct packet *packet, struct state *state)
{
	__u64 generation = begin_reading(&routes.banks), bank = within(generation, 2);
	bool is_found = choose_entry(bank, packet, state) && passes_source_check(bank, packet, state);

	if (is_torn(&routes.banks, generation))
		return TORN;
	return is_found ? FOUND : NOT_FOUND;
}

/* Fills in the state's entry. */
static __always_inline int look_up(const struct packet *packet, struct state *state)
{
	const struct entry *entry = &state->entry;
	enum reading reading = read_routes(packet, state);

	if (__builtin_expect(reading == TORN, false))
		reading = read_routes(packet, state);
	if (reading != FOUND)
		return TO_WORKER;
	if (__builtin_expect(state->length <= entry->limit, true))
		return GO_ON;
	if (entry->limit >= LEAST_LIMIT)
		return state->length <= row_of(entry->interface)->mtu ? GO_ON : TO_WORKER;
	if (entry->limit == ACTION_NOT_A_PORT)
		return OUTCOME_NOT_A_PORT;
	if (entry->limit == ACTION_KERNEL_ROUTE)
		return OUTCOME_KERNEL_ROUTE;
	return entry->limit == ACTION_KERNEL_PATH ? OUTCOME_KERNEL_PATH : TO_WORKER;
}
