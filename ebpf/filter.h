/* Applying the filters of a packet's two interfaces. src/filter describes the tables, and src/dataplane/filters.rs the array. */
#pragma once

#include "headers.h"

/* Enough for the most rules and prefixes that a file may have. */
#define MOST_LEVELS 6
#define MOST_HALVINGS 24
/* A packet that needs more words of rules tried than this is left to a worker. */
#define MOST_CANDIDATES 40
#define LINE_LONGS (FILTER_LINE_BYTES / 8)

ARRAY(filters, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);

/* `filter` has its bank in the lowest bit, and the filter's first line above. */
static __always_inline void *window_of(__u32 filter, __u32 line)
{
	void *map = element(&filters, filter & 1);

	return map ? element(map, line / WINDOW_LINES) : 0;
}

/* Any line that is missing makes the whole answer unknown. */
#define LINE(kind, number)                                                                            \
	({                                                                                            \
		__u32 line = number;                                                                  \
		void *window = (line ^ base) < WINDOW_LINES ? first_window : window_of(filter, line); \
		if (!window)                                                                          \
			return -1;                                                                    \
		(kind *)(window + within(line, WINDOW_LINES) * FILTER_LINE_BYTES);                    \
	})
#define WORD(place) LINE(const __u32, base + (__u32)(place) / FANOUT)[within(place, FANOUT)]
#define LONG(start, place) LINE(__u64, (start) + (place) / LINE_LONGS)[within(place, LINE_LONGS)]

/* The place of the lowest bit that is set. */
static __always_inline __u32 lowest_bit(__u64 bits)
{
	bits = (bits & -bits) - 1;
	bits -= bits >> 1 & 0x5555555555555555;
	bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

/* One if the key is below the value. It has no branch, which would be mispredicted half the time. */
static __always_inline __u64 is_below(__u32 key, __u32 value)
{
	__u64 difference = (__u64)(key ^ 1u << 31) - value;

	barrier_var(difference);
	return difference >> 63;
}

/*
 * The next three are not static, so that the verifier walks each once. So they cannot be handed the array. Each returns -1
 * if that has just been replaced.
 */
#define OPEN(filter)                                  \
	const __u32 base = filter >> 1;               \
	void *first_window = window_of(filter, base); \
	if (!first_window)                            \
	return -1
/* For the fields in the header's second line. */
#define HEADER ((const struct filter_header *)(LINE(const void, base + 1) - FILTER_LINE_BYTES))

struct rows {
	__u32 starts[FIELDS];
};

/* Turns the value of each field, from this one on, into the start of its row. */
__noinline int search_fields(__u32 filter, struct rows *rows, __u32 first)
{
	OPEN(filter);
	if (!rows)
		return -1;
#pragma nounroll
	for (int field = FIELDS - 1; field >= 0 && field >= first; field--) {
		const struct search *search = LINE(const struct search, base + field / 4) + field % 4;
		__u32 node = 0, value = rows->starts[field] & search->mask;

#pragma nounroll
		for (int level = 0; level < MOST_LEVELS && level < search->size; level++) {
			const __u32 *keys = LINE(const __u32, base + search->line + node);
			__u64 place = 4 * (is_below(keys[3], value) + is_below(keys[7], value) + is_below(keys[11], value));

			keys += place;
			node = node * FANOUT + 1 + place + is_below(keys[0], value) + is_below(keys[1], value) + is_below(keys[2], value);
		}
		rows->starts[field] = WORD(search->rows + node);
	}
	return 0;
}

/* One if the first number minus the second and a borrow is negative. */
static __always_inline __u64 borrows(__u64 first, __u64 second, __u64 borrow)
{
	borrow = (~first & second) | (~(first ^ second) & (first - second - borrow));
	barrier_var(borrow);
	return borrow >> 63;
}

__noinline int search_ipv6(__u32 filter, __u32 side, __u64 high, __u64 low)
{
	OPEN(filter);
	const struct search *search = &HEADER->ipv6_searches[within(side, 2)];
	__u32 first = 0, count = search->size;

#pragma nounroll
	for (int step = 0; step < MOST_HALVINGS && count > 1; step++) {
		__u32 place = first + count / 2 - 1;
		const __u64 *last = LINE(const __u64, base + search->line + place / 4) + 2 * within(place, 4);

		first += count / 2 * borrows(last[1], high, borrows(last[0], low, 0));
		count -= count / 2;
	}
	return WORD(search->rows + first);
}

/* This CPU's hits of a rule. */
#define HITS(rule) LONG(base + header->lines + bpf_get_smp_processor_id() * (header->rules / LINE_LONGS + 1), rule)

/*
 * The number, from 1, of the first rule that all the rows allow, or zero if that denies. Counts its hit, or without rows
 * that of a malformed packet.
 */
__noinline int decide(__u32 filter, const struct rows *rows)
{
	OPEN(filter);
	const struct filter_header *header = HEADER;
	__u64 candidates = 0, common = 0;
	/* If the verifier knew where this starts, it would follow each value that this takes. */
	__u32 parts = header->_zero, word = 0;

#pragma nounroll
	for (int step = 0; rows && !common; step++) {
		if (step == MOST_CANDIDATES)
			return -1;
		if (!candidates) {
			candidates = -1;
#pragma nounroll
			for (int field = 0; field < FIELDS; field++)
				candidates &= LONG(base, rows->starts[field] / 2 + parts);
			parts++;
			continue;
		}
		word = (parts - 1) * 64 + lowest_bit(candidates);
		candidates &= candidates - 1;
		common = -1;
#pragma nounroll
		for (int field = 0; field < FIELDS; field++) {
			__u32 block = WORD(rows->starts[field] + 2 * header->summary_words + word / BLOCK_WORDS);

			common &= LINE(const __u64, base + block)[within(word, BLOCK_WORDS)];
		}
	}

	__u32 rule = rows ? word * 64 + lowest_bit(common) : header->rules;
	HITS(rule)++;
	return rows ? (rule + 1) & -(WORD(header->permits + rule / 32) >> rule % 32 & 1) : 0;
}

/* What `read_transport` returns in the place of fields. */
enum { UNREADABLE = -1, MALFORMED = -2 };
#define FIELD_BITS 24

/* The last three fields, with the first of them lowest. The same as `key_of` in src/forward/filtering.rs. */
static __always_inline __s64 read_transport(const struct packet *packet)
{
	enum { FRAGMENT = 44, AUTHENTICATION = 51, FLAGS = 13 };
	const __u8 *transport = payload_of(packet);
	__u32 protocol = protocol_of(packet), length = total_length(packet) - fixed_length(packet), offset = 0, more = 0, dscp;

	if (packet->is_ipv6) {
		dscp = bpf_ntohl(packet->ip6->version_class_and_label) >> 22 & 63;
		if (protocol == HOP_BY_HOP || protocol == ROUTING || protocol == FRAGMENT || protocol == AUTHENTICATION || protocol == DESTINATION_OPTIONS)
			return UNREADABLE;
	} else {
		dscp = packet->ip->tos >> 2;
		offset = bpf_ntohs(packet->ip->fragment & FRAGMENT_OFFSET);
		more = packet->ip->fragment & MORE_FRAGMENTS;
	}

	__u64 first = NO_PORTS, second = NO_PORTS, kind = protocol;
	bool is_icmp = protocol == ICMP || protocol == ICMPV6;
	if (offset == 1 && protocol == TCP)
		return MALFORMED;
	if (!offset && (is_icmp || has_ports(packet))) {
		const struct ports *ports = (const void *)transport;

		if (length < (protocol == TCP ? TRANSPORT_BYTES : PORT_BYTES))
			return MALFORMED;
		if (!HOLDS(packet, ports))
			return UNREADABLE;
		first = is_icmp ? transport[0] : bpf_ntohs(ports->source);
		second = is_icmp ? transport[1] : bpf_ntohs(ports->destination);
		if (protocol == TCP) {
			if (!HOLDS(packet, transport + FLAGS))
				return UNREADABLE;
			kind = TCP_KINDS + transport[FLAGS];
		}
	}
	kind |= (offset ? FRAGMENT_LATER : more ? FRAGMENT_FIRST : FRAGMENT_WHOLE) << FRAGMENT_SHIFT;
	return (kind << FIELD_BITS | second) << FIELD_BITS | dscp << DSCP_SHIFT | first;
}

/* Given just a bank: the filter that an interface has in a direction, as the functions above take it, or zero. */
__noinline int filter_of(__u32 filter, __u32 interface, __u32 direction)
{
	OPEN(filter);
	__u32 start = LINE(const struct filter_binding, base + interface / LINE_LONGS)[within(interface, LINE_LONGS)].lines[within(direction, 2)];

	return start ? start << 1 | filter : 0;
}

static __always_inline int permits(struct xdp_md *ctx, __u32 tag_bytes, __u32 filter, const bool is_ipv6)
{
	const struct packet packet = packet_in(ctx, tag_bytes, is_ipv6);
	struct rows rows;

	if (payload_of(&packet) > packet.end)
		return -1;

	__s64 fields = read_transport(&packet);
	if (fields < 0)
		return fields == MALFORMED ? decide(filter, 0) : -1;
	for (int side = 0; side < 2; side++) {
		const __be32 *words = address_of(&packet, side);
		const __u64 *halves = (const void *)words;

		rows.starts[side] = is_ipv6 ? search_ipv6(filter, side, bpf_be64_to_cpu(halves[0]), bpf_be64_to_cpu(halves[1])) :
					      bpf_ntohl(*words);
	}
	for (int field = 2; field < FIELDS; field++, fields >>= FIELD_BITS)
		rows.starts[field] = fields & ((1 << FIELD_BITS) - 1);
	if ((is_ipv6 && (int)(rows.starts[0] | rows.starts[1]) < 0) || search_fields(filter, &rows, is_ipv6 ? 2 : 0))
		return -1;
	return decide(filter, &rows);
}

__noinline int permits_ipv4(struct xdp_md *ctx, __u32 tag_bytes, __u32 filter)
{
	return permits(ctx, tag_bytes, filter, false);
}

__noinline int permits_ipv6(struct xdp_md *ctx, __u32 tag_bytes, __u32 filter)
{
	return permits(ctx, tag_bytes, filter, true);
}

/* Takes back the hit that `decide` has counted for the filter on the way in. */
__noinline int take_back(__u32 bank, __u32 interface, __u32 number)
{
	int found = filter_of(bank, interface, 0);
	if (found <= 0)
		return -1;

	const __u32 filter = found;
	OPEN(filter);
	const struct filter_header *header = HEADER;
	HITS(number - 1)--;
	return 0;
}

/* One if both filters permit a packet, zero if one denies it, and -1 if a worker must decide and count it. */
static __always_inline int judge(const struct ingress *in, const struct packet *packet, __u32 egress)
{
	/* The bank, and above it the number of the rule that has permitted the packet so far. */
	__u32 state = *(volatile __u64 *)&in->shared->interfaces.filter_bank & 1;

	for (int direction = 0; direction < 2; direction++) {
		__u32 interface = direction ? egress : in->arrival.interface;
		int answer = row_of(in->shared, interface)->filtered[direction] ? filter_of(state & 1, interface, direction) : 0;

		if (!answer)
			continue;
		if (answer > 0)
			answer = (packet->is_ipv6 ? permits_ipv6 : permits_ipv4)(packet->ctx, in->arrival.tag_bytes, answer);
		if (answer < 0 && state >> 1)
			take_back(state & 1, in->arrival.interface, state >> 1);
		if (answer <= 0)
			return answer;
		state |= answer << 1;
	}
	return 1;
}
