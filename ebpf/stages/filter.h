/* Applying the filters of a packet's two interfaces. See src/forward/filtering.rs. */
#pragma once

#include "lib/state.h"
#include "tables/filter_tries.h"
#include "tables/interfaces.h"

enum direction { IN, OUT };

/* What `transport_fields` returns in the place of fields. */
enum { UNREADABLE = -1, MALFORMED = -2 };
#define FIELD_BITS 24

/* The last three fields of a filter, with the first of them lowest. The same as `fields_of` in src/forward/filtering.rs. */
static __always_inline __s64 transport_fields(const struct packet *packet, const struct key *key)
{
	const __u8 *flags = payload_of(packet) + TCP_FLAGS;
	__u32 offset = bpf_ntohs(key->fragment & FRAGMENT_OFFSET), length = total_length(packet) - fixed_length(packet);
	__u32 dscp = packet->is_ipv6 ? bpf_ntohl(packet->ip6->version_class_and_label) >> 22 & 63 : packet->ip->tos >> 2;
	__u64 first = NO_PORTS, second = NO_PORTS, kind = key->protocol;
	bool is_icmp = kind == ICMP || kind == ICMPV6;

	if (packet->is_ipv6 && is_extension_header(kind))
		return UNREADABLE;
	if (offset == 1 && kind == TCP)
		return MALFORMED;
	if (!offset && (is_icmp || has_ports(key))) {
		if (length < (kind == TCP ? TRANSPORT_BYTES : PORT_BYTES))
			return MALFORMED;
		if (!key->has_start)
			return UNREADABLE;
		first = is_icmp ? key->icmp.type : bpf_ntohs(key->ports.source);
		second = is_icmp ? key->icmp.code : bpf_ntohs(key->ports.destination);
		if (kind == TCP) {
			if (!HOLDS(packet, flags))
				return UNREADABLE;
			kind = TCP_KINDS + *flags;
		}
	}
	kind |= (offset ? FRAGMENT_LATER : key->fragment ? FRAGMENT_FIRST : FRAGMENT_WHOLE) << FRAGMENT_SHIFT;
	return (kind << FIELD_BITS | second) << FIELD_BITS | dscp << DSCP_SHIFT | first;
}

/* As `decide`, for the packet. It is -1 if a worker must decide. */
static __always_inline int ruling_of_family(struct xdp_md *ctx, const struct state *state, __u32 filter, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	struct rows rows;

	if (!has_ip_header(&packet))
		return -1;

	__s64 fields = transport_fields(&packet, &state->key);
	if (fields < 0)
		return fields == MALFORMED ? decide(filter, 0) : -1;
	for (int field = 2; field < FIELDS; field++, fields >>= FIELD_BITS)
		rows.starts[field] = fields & ((1 << FIELD_BITS) - 1);
	for (int side = 0; side < 2; side++) {
		const __be32 *words = address_of(&packet, side);
		const __u64 *halves = (const void *)words;

		rows.starts[side] = is_ipv6 ? search_ipv6(filter, side, bpf_be64_to_cpu(halves[0]), bpf_be64_to_cpu(halves[1])) :
					      bpf_ntohl(*words);
	}
	if (!is_ipv6 && filter >> 1 < WINDOW_LINES) {
		void *window = first_window_of(filter);
		const struct filter_tries *tries = window ? IN_WINDOW(const struct filter_tries, ((filter >> 1) - 1) * FILTER_LINE_BYTES) : 0;

		if (tries && tries->roots[0])
			return decide_by_tries(window, filter >> 1, tries, &rows);
	}
	if ((is_ipv6 && (int)(rows.starts[0] | rows.starts[1]) < 0) || search_fields(filter, &rows, is_ipv6 ? 2 : 0))
		return -1;
	return decide(filter, &rows);
}

__noinline int ruling(struct xdp_md *ctx, struct state *state, __u32 filter)
{
	return HAS(FILTERS) && state ? BY_FAMILY(state, ruling_of_family, ctx, state, filter) : -1;
}

/* As `filter_of`. */
static __always_inline int filter_on(__u32 bank, __u32 interface, enum direction direction)
{
	return row_of(interface)->filtered[direction] ? filter_of(bank, interface, direction) : 0;
}

static __always_inline int filter(struct xdp_md *ctx, struct state *state)
{
	const __u32 bank = begin_reading(&filtering) & 1;
	const int first = filter_on(bank, state->in.interface, IN);
	const int first_rule = first > 0 ? ruling(ctx, state, first) : first;

	if (first && first_rule <= 0)
		return first_rule ? TO_WORKER : OUTCOME_DENIED;

	const int second = filter_on(bank, state->entry.interface, OUT);
	const int second_rule = second > 0 ? ruling(ctx, state, second) : second;

	if (second_rule >= 0)
		return second && !second_rule ? OUTCOME_DENIED : GO_ON;
	/* The worker counts both hits. */
	if (first)
		take_back(first, first_rule);
	return TO_WORKER;
}
