/* Finding a packet's next hop, and checking its source. See src/forward/lookup.rs. */
#pragma once

#include "lib/flow.h"
#include "lib/state.h"
#include "tables/interfaces.h"
#include "tables/routes.h"
#include "tables/rules.h"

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

/* The same as `facts` in src/forward/rules.rs. A packet's way back is asked for by its source. */
static __always_inline void read_rule_facts(const struct packet *packet, const struct state *state, enum side side, struct rule_facts *facts)
{
	const struct key *key = &state->key;
	const __u32 protocol = key->protocol;
	const bool is_from_here = side == SOURCE && packet->is_ipv6;
	const bool has_some = (has_ports(key) || protocol == DCCP || protocol == ESP || protocol == UDP_LITE) && !key->fragment;
	const __u64 ingress = is_from_here ? LOOPBACK : row_of(side == SOURCE ? state->entry.interface : state->in.interface)->ifindex;
	const __u32 ports = has_some && !is_from_here ? bpf_ntohl(key->start) : 0;

	facts->words[0] = ingress | (__u64)class_of(packet) << TOS_SHIFT | (__u64)protocol << PROTOCOL_SHIFT;
	if (packet->is_ipv6) {
		EACH_WORD(half, 2) {
			facts->words[1 + half] = ((const __u64 *)address_of(packet, !side))[half];
			facts->words[3 + half] = ((const __u64 *)address_of(packet, side))[half];
		}
	} else {
		facts->words[1] = *address_of(packet, !side) | (__u64)*address_of(packet, side) << 32;
	}
	facts->ports[!side] = ports >> 16;
	facts->ports[side] = ports;
	facts->is_opaque = (has_some && !key->has_start) || (packet->is_ipv6 ? is_extension_header(protocol) : protocol == AUTHENTICATION);
}

/* The group that one of a packet's addresses leads to, or -1. It follows rules only if there is room for its `facts`. */
static __always_inline __s64 leaf_of(__u64 bank, const struct packet *packet, const struct state *state, enum side side,
				     struct rule_facts *facts)
{
	if (!seldom(rule_count(bank, packet->is_ipv6)))
		return packet->is_ipv6 && facts ? -1 : leaf_in(0, bank, address_of(packet, side), packet->is_ipv6);
	if (!HAS(RULES) || !facts)
		return -1;
	read_rule_facts(packet, state, side, facts);
	return packet->is_ipv6 ? follow_ipv6_rules(facts, bank) : follow_ipv4_rules(facts->words[0], facts->words[1], rest_of(facts), bank);
}

static __always_inline bool choose_entry(__u64 bank, __s64 leaf, const struct packet *packet, struct state *state)
{
	struct entry *entry = &state->entry;

	if (leaf < 0)
		return false;
	leaf = within(leaf, GROUPS);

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

static __always_inline bool passes_source_check(__u64 bank, const struct packet *packet, const struct state *state, struct rule_facts *facts)
{
	const __u32 interface = state->in.interface;
	__u32 check = HAS(SOURCE_CHECKS) ? row_of(interface)->source_checks[packet->is_ipv6] : SOURCE_CHECK_OFF;

	if (state->permit.flags & PERMIT_WAY_BACK)
		check = SOURCE_CHECK_STRICT;
	if (check == SOURCE_CHECK_OFF)
		return true;

	__s64 leaf = leaf_of(bank, packet, state, SOURCE, facts);
	const struct sources *sources = leaf < 0 ? 0 : sources_at(bank, within(leaf, GROUPS));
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

static __always_inline enum reading read_routes(const struct packet *packet, struct state *state, struct rule_facts *facts)
{
	__u64 generation = begin_reading(&routes.banks), bank = within(generation, 2);
	__s64 leaf = leaf_of(bank, packet, state, DESTINATION, facts);
	bool is_found = choose_entry(bank, leaf, packet, state) && passes_source_check(bank, packet, state, facts);

	if (is_torn(&routes.banks, generation))
		return TORN;
	return is_found ? FOUND : NOT_FOUND;
}

/* Fills in the state's entry. */
static __always_inline int look_up(const struct packet *packet, struct state *state, struct rule_facts *facts)
{
	const struct entry *entry = &state->entry;
	enum reading reading = read_routes(packet, state, facts);

	if (__builtin_expect(reading == TORN, false) && !(packet->is_ipv6 && facts))
		reading = read_routes(packet, state, facts);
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

/* A stage of its own, as the facts of IPv6 take much stack. */
__noinline int look_up_by_ipv6_rules(struct xdp_md *ctx, struct state *state)
{
	struct rule_facts facts = {};

	if (!HAS(RULES) || !HAS(IPV6) || !state)
		return TO_WORKER;
	const struct packet packet = packet_of(ctx, state, true);
	return has_ip_header(&packet) ? look_up(&packet, state, &facts) : TO_WORKER;
}
