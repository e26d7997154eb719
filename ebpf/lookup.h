/* Finding a packet's next hop, and checking its source. See src/forward/lookup.rs. */
#pragma once

#include "flow.h"
#include "table.h"

static __always_inline bool is_icmp_error(const struct packet *packet)
{
	enum { UNREACHABLE = 3, SOURCE_QUENCH, REDIRECT, TIME_EXCEEDED = 11, PARAMETER_PROBLEM, FIRST_INFORMATIONAL = 128 };
	const __u8 *type = payload_of(packet);

	if (protocol_of(packet) != (packet->is_ipv6 ? ICMPV6 : ICMP) || !HOLDS(packet, type))
		return false;
	if (packet->is_ipv6)
		return *type < FIRST_INFORMATIONAL;
	return (*type >= UNREACHABLE && *type <= REDIRECT) || *type == TIME_EXCEEDED || *type == PARAMETER_PROBLEM;
}

static __always_inline bool choose_entry(struct table *table, __u64 bank, const struct packet *packet, struct entry *entry)
{
	__s64 leaf = leaf_of(table, bank, packet, DESTINATION);
	if (leaf < 0)
		return false;

	/* IPv6 follows the default topology, whose entries come first. */
	__u64 run = packet->is_ipv6 ? 0 : table->banks[bank].runs[within(packet->ip->tos, 256)];
	const struct entry *found = entry_at(bank, run + leaf);
	if (!found)
		return false;
	copy_entry(entry, found);
	if (entry->limit == ACTION_SPREAD) {
		const struct spread *spread = spread_of(bank, entry);
		/* An ICMP error follows the flow that it quotes, which a worker works out. */
		if (!spread || is_icmp_error(packet))
			return false;

		__u64 bucket = within(flow_bucket(table->seed, packet), FLOW_BUCKETS);
		copy_entry(entry, &spread->members[within(spread->buckets[bucket], MEMBERS)]);
	} else if (entry->limit == ACTION_STALE) {
		table->used[within(leaf, GROUPS)] = 1;
		entry->limit = LEAST_LIMIT;
	}
	return true;
}

static __always_inline bool passes_rp_filter(const struct table *table, __u64 bank, const struct ingress *in,
					     const struct packet *packet)
{
	__u32 check = in->interface->source_checks[packet->is_ipv6], number = in->arrival.interface;
	if (check == SOURCE_CHECK_OFF)
		return true;

	__s64 leaf = leaf_of(table, bank, packet, SOURCE);
	const struct sources *sources = leaf < 0 ? 0 : sources_at(bank, leaf);
	if (!sources)
		return false;
	if (check == SOURCE_CHECK_LOOSE || number < SLOTS)
		return sources->ports >> (check == SOURCE_CHECK_LOOSE ? NO_PORT : number) & 1;
	for (int place = 0; place < LISTED_SOURCES; place++)
		if (sources->stacked[place] == number)
			return true;
	return false;
}

enum reading { FOUND, NOT_FOUND, TORN };

/*
 * The process writes only to the other bank and to chunks that this one does not name, and then
 * advances the generation. So if that has not moved, all that was read belongs to one version.
 */
static __always_inline enum reading read_table(struct table *table, const struct ingress *in,
					       const struct packet *packet, struct entry *entry)
{
	__u64 generation = *(volatile __u64 *)&table->generation;
	barrier();
	__u64 bank = within(generation, 2);
	bool found = choose_entry(table, bank, packet, entry) &&
		     passes_rp_filter(table, bank, in, packet);
	barrier();
	if (generation != *(volatile __u64 *)&table->generation)
		return TORN;
	return found ? FOUND : NOT_FOUND;
}

/* Fills in `entry`, which is aligned as a word. Returns false if a worker must decide. */
static __always_inline bool look_up(struct table *table, const struct ingress *in, const struct packet *packet, struct entry *entry)
{
	enum reading reading = read_table(table, in, packet, entry);
	if (reading == TORN)
		reading = read_table(table, in, packet, entry);
	return reading == FOUND;
}
