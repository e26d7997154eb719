/* Copies for `crowfly capture` of the packets that no worker sees. */
#pragma once

#include "lib/state.h"
#include "tables/capture.h"
#include "tables/interfaces.h"

static __always_inline bool is_in_network(const struct capture_filter *filter, const struct packet *packet, enum side side)
{
	__u32 difference = 0;

	for (int word = 0; word < (packet->is_ipv6 ? 4 : 1); word++)
		difference |= (address_of(packet, side)[word] & filter->mask[word]) ^ filter->network[word];
	return !difference && filter->version == (packet->is_ipv6 ? 6 : 4);
}

/* A frame may have been delivered before its key was read. */
static __always_inline bool packet_matches(const struct capture_filter *filter, const struct packet *packet, const struct state *state)
{
	struct key key = {};
	__be16 type;

	if (bpf_xdp_load_bytes(packet->ctx, packet->link_bytes - sizeof(type), &type, sizeof(type)))
		return false;
	if (!has_ip_header(packet) || (is_unwrapped(state) ? type_of_family(state->is_ipv6) : type) != type_of_family(packet->is_ipv6))
		return false;
	if (filter->version && !is_in_network(filter, packet, SOURCE) && !is_in_network(filter, packet, DESTINATION))
		return false;
	read_key(packet, &key);
	if (filter->protocol != ANY && filter->protocol != key.protocol)
		return false;
	if (filter->port == ANY)
		return true;
	return has_ports(&key) && key.has_start &&
	       (bpf_ntohs(key.ports.source) == filter->port || bpf_ntohs(key.ports.destination) == filter->port);
}

/* The same rule as `Selection::matches` in src/dataplane/tables/capture.rs. */
static __always_inline bool filter_matches(const struct capture_filter *filter, struct xdp_md *ctx, const struct state *state)
{
	const struct packet as_ipv4 = packet_of(ctx, state, false), as_ipv6 = packet_of(ctx, state, true);

	if (!filter->version && filter->protocol == ANY && filter->port == ANY)
		return true;
	return packet_matches(filter, &as_ipv4, state) || packet_matches(filter, &as_ipv6, state);
}

static __always_inline struct way way_of(const struct state *state, __u32 outcome)
{
	const bool is_routed = outcome == OUTCOME_FORWARDED || is_ruled_out(outcome);

	return (struct way){ .ingress = state->in.interface,
			     .egress = is_routed ? state->entry.interface : NO_EGRESS,
			     .outcome = outcome,
			     .rule = is_ruled_out(outcome) ? state->rule : 0 };
}

/* Returns the whole length. Of a packet that has come out of a tunnel, the outer headers are left out. */
static __always_inline __u32 copy_frame(struct xdp_md *ctx, const struct state *state, __u8 *to, const __u32 room)
{
	const __u32 start = is_unwrapped(state) ? state->in.tag_bytes : 0, length = bpf_xdp_get_buff_len(ctx) - start;
	__u64 last = within(length - 1, 1 << 20);

	if (last >= room)
		last = room - 1;
	barrier_var(last);
	bpf_xdp_load_bytes(ctx, start, to, last + 1);
	if (is_unwrapped(state) && !(row_of(state->in.interface)->station & MAC_MASK))
		*(struct ethernet *)to = (struct ethernet){ .type = type_of_family(state->is_ipv6) };
	return length;
}

/* `class` is the outcome's fate, or DENIED_CLASS. */
__noinline int copy_for_capture(struct xdp_md *ctx, struct state *state, __u32 outcome, __u32 class)
{
	const struct capture_filter *filter = &capture.filter;

	if (!state || !(capture.classes >> class & 1) || !(filter->slots >> own_slot() & 1))
		return 0;
	if ((filter->interface != ANY && filter->interface != state->in.interface) || !filter_matches(filter, ctx, state))
		return 0;

	struct capture_record *record = bpf_ringbuf_reserve(&captures, sizeof(*record), 0);
	if (!record) {
		__sync_fetch_and_add(&capture.lost, 1);
		return 0;
	}
	record->time = bpf_ktime_get_ns();
	record->way = way_of(state, outcome);
	record->length = copy_frame(ctx, state, record->frame, SNAP_LENGTH);
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	return 0;
}
