/* The in-driver engine: the plain case of src/forward. Whatever it does not take goes to a worker. */
#pragma once

#include "transport.h"

#define TAIL 0x8000
#define ANY_SOURCE (1ull << 63)

ARRAY(table_map, BPF_MAP_TYPE_ARRAY, sizeof(struct table));

static __always_inline __u64 mix(__u64 value)
{
	value *= 0x9e3779b97f4a7c15ull;
	return value ^ value >> 32;
}

static __always_inline __u64 flow_bucket(__u64 seed, const struct headers *headers, void *end, __u32 total)
{
	__u64 ports = 0;

	if (has_ports(headers) && !is_fragment(headers) && total >= 24 && (void *)(headers + 1) + 4 <= end)
		ports = WORD(32, headers, 34);
	return mix(mix(mix(WORD(64, headers, 26) ^ seed) ^ (ports << 8 | headers->protocol))) >> 56;
}

static __always_inline bool is_plain(const struct headers *headers)
{
	__u64 sum = (__u64)WORD(32, headers, 14) + WORD(32, headers, 18) + WORD(32, headers, 22) +
		    WORD(32, headers, 26) + WORD(32, headers, 30);
	__u32 source = WORD(32, headers, 26), first = source & 0xff;

	return headers->version_and_length == 0x45 && fold(sum) == 0xffff && headers->ttl > 1 && first != 127 &&
	       (first & 0xf0) != 224 && source != 0xffffffff && source != 0;
}

static __always_inline __u64 leaf_of(const struct table *table, const struct bank *bank, __u32 address)
{
	__u64 chunk = within(bank->root[within(address >> 16, 65536)], 65536);
	__u64 slot = table->middles[chunk][within(address >> 8, 256)];

	if (slot & TAIL)
		slot = table->tails[within(slot, 32768)][within(address, 256)];
	return within(slot, GROUPS);
}

enum lookup { FOUND, FOR_WORKER, TORN };

/*
 * The process writes only to the other bank and to chunks that this one does not name, and then
 * advances the generation. So if that has not moved, all that was read belongs to one version.
 */
static __always_inline enum lookup look_up(struct table *table, const struct port *port, __u32 slot,
					   const struct headers *headers, void *end, __u32 total, struct entry *entry)
{
	__u64 generation = *(volatile __u64 *)&table->generation;
	barrier();
	const struct bank *bank = &table->banks[within(generation, 2)];
	__u64 leaf = leaf_of(table, bank, bpf_ntohl(WORD(32, headers, 30)));
	bool accepted = true;

	*entry = bank->entries[within(bank->runs[within(headers->tos, 256)] + leaf, ENTRIES)];
	if (entry->action == SPREAD && (entry->macs & 0xffff) < SPREADS) {
		const struct spread *spread = &bank->spreads[within(entry->macs, SPREADS)];
		__u64 bucket = within(flow_bucket(table->seed, headers, end, total), 256);

		*entry = spread->members[within(spread->buckets[bucket], MEMBERS)];
	} else if (entry->action == STALE) {
		table->used[leaf] = 1;
		entry->action = FORWARD;
	}
	if (port->rp_filter != RP_OFF) {
		__u64 sources = bank->sources[leaf_of(table, bank, bpf_ntohl(WORD(32, headers, 26)))];

		accepted = sources & (port->rp_filter == RP_STRICT ? 1ull << slot : ANY_SOURCE);
	}
	barrier();
	if (generation != *(volatile __u64 *)&table->generation)
		return TORN;
	return accepted && entry->action == FORWARD ? FOUND : FOR_WORKER;
}

/* Fills in `entry` and returns true if the driver can forward the frame, which is `length` long. */
static __always_inline bool route(const struct shared *shared, __u32 slot, const struct headers *headers, void *end,
				  __u32 length, struct entry *entry)
{
	const struct port *port = &shared->ports[slot];
	struct table *table = element(&table_map, 0);
	__u32 total = bpf_ntohs(WORD(16, headers, 16));

	if (!table || !is_plain(headers) || total < 20 || total + ETHERNET > length)
		return false;
	if (port->is_virtual && total > LONGEST_TO_FINISH)
		return false;

	enum lookup lookup = look_up(table, port, slot, headers, end, total, entry);
	if (lookup == TORN)
		lookup = look_up(table, port, slot, headers, end, total, entry);
	if (lookup != FOUND)
		return false;

	const struct port *egress = &shared->ports[within(entry->port, SLOTS)];
	bool linear = (__u32)(end - (void *)headers) == length;
	return total <= egress->mtu && egress->redirects >= (linear ? LINEAR_FRAMES : ANY_FRAME);
}

static __always_inline void rewrite(struct headers *headers, const struct entry *entry)
{
	__u32 checksum = WORD(16, headers, 24) + 1;

	WORD(64, headers, 0) = entry->macs;
	WORD(32, headers, 8) = entry->macs_rest;
	headers->ttl--;
	WORD(16, headers, 24) = checksum + (checksum >= 0xffff);
}
