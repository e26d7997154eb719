/* Applying the filters of a packet's two interfaces. See src/forward/filtering.rs. */
#pragma once

#include "lib/state.h"
#include "stages/sample.h"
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

/* The values of a packet's fields, but for IPv6's addresses. Returns what `transport_fields` does. */
static __always_inline __s64 read_fields(const struct packet *packet, const struct key *key, struct rows *rows)
{
	const __s64 fields = has_ip_header(packet) ? transport_fields(packet, key) : UNREADABLE;

	if (fields < 0)
		return fields;
	for (int side = 0; side < 2 && !packet->is_ipv6; side++)
		rows->starts[side] = bpf_ntohl(*address_of(packet, side));
	for (int field = 2; field < FIELDS; field++)
		rows->starts[field] = fields >> (field - 2) * FIELD_BITS & ((1 << FIELD_BITS) - 1);
	return 0;
}

static __always_inline int counted(__u32 filter, int ruling, __u32 length)
{
	return ruling < 0 || count(filter, number_in(ruling) - 1, 1, length) ? -1 : ruling;
}

static __always_inline int ruling_of_family(struct xdp_md *ctx, const struct state *state, __u32 filter, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	struct rows rows;
	const __s64 failure = read_fields(&packet, &state->key, &rows);

	if (failure)
		return failure == MALFORMED ? counted(filter, decide(filter, 0), state->length) : -1;
	if (seldom(filter >> 1 & HAS_CLASSES) && add_classes(filter, &rows, state->length, is_ipv6 ? packet.ip6->hop_limit : packet.ip->ttl))
		return -1;

	const int rule = is_ipv6 ? -1 : decide_by_tries(filter, &rows, state->length);
	if (rule >= 0)
		return rule;
	for (int side = 0; side < 2 && is_ipv6; side++) {
		const __u64 *halves = (const void *)address_of(&packet, side);

		rows.starts[side] = search_ipv6(filter, side, bpf_be64_to_cpu(halves[0]), bpf_be64_to_cpu(halves[1]));
	}
	if ((is_ipv6 && (int)(rows.starts[0] | rows.starts[1]) < 0) || search_fields(filter, &rows, is_ipv6 ? 2 : 0))
		return -1;
	return counted(filter, decide(filter, &rows), state->length);
}

/* As `decide`, for the packet, whose hit it counts. It is -1 if a worker must decide. */
__noinline int ruling(struct xdp_md *ctx, struct state *state, __u32 filter)
{
	return HAS(FILTERS) && state ? BY_FAMILY(state, ruling_of_family, ctx, state, filter) : -1;
}

/* As `filter_of`. */
static __always_inline int filter_on(__u32 bank, __u32 interface, enum direction direction)
{
	return row_of(interface)->filtered[direction] ? filter_of(bank, interface, direction) : 0;
}

/* For a ruling that does more than permit. `direction` is zero or OUTWARD_RULE. */
__noinline int enforce(struct xdp_md *ctx, struct state *state, __u32 filter, __u32 ruling, __u32 direction)
{
	if (!HAS(FILTERS) || !state)
		return OUTCOME_DENIED;
	const __u32 rule = number_in(ruling) | direction;
	/* If the filter has just gone, its policer must not fail open. */
	const int done = ruling & RULING_ACTS ? act(filter, ruling, state->length) : 0;
	const int outcome = !(ruling & RULING_PERMITS) ? OUTCOME_DENIED : done & IS_POLICED ? OUTCOME_POLICED : GO_ON;

	if (done >= IS_LOGGED)
		copy_start(ctx, state, outcome, 0, rule);
	if (outcome != GO_ON)
		state->rule = rule;
	return outcome;
}

static __always_inline bool just_permits(int ruling)
{
	return (ruling & (RULING_PERMITS | RULING_ACTS)) == RULING_PERMITS;
}

/* No rule acts until both are known, as a worker that takes the packet over starts afresh. */
static __always_inline int filter(struct xdp_md *ctx, struct state *state)
{
	const __u32 bank = begin_reading(&filtering) & 1;
	const int first = filter_on(bank, state->in.interface, IN);
	const int in = first > 0 ? ruling(ctx, state, first) : first ? -1 : RULING_PERMITS;

	if (in < 0)
		return TO_WORKER;

	const int second = in & RULING_PERMITS ? filter_on(bank, state->entry.interface, OUT) : 0;
	const int out = second > 0 ? ruling(ctx, state, second) : second ? -1 : RULING_PERMITS;

	if (out < 0) {
		if (first)
			count(first, number_in(in) - 1, -1, state->length);
		return TO_WORKER;
	}
	if (!just_permits(in)) {
		const int verdict = enforce(ctx, state, first, in, 0);

		if (verdict != GO_ON && second)
			count(second, number_in(out) - 1, -1, state->length);
		if (verdict != GO_ON)
			return verdict;
	}
	return just_permits(out) ? GO_ON : enforce(ctx, state, second, out, OUTWARD_RULE);
}
