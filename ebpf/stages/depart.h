/* Choosing the port and the tags that a packet leaves with. See `departure` in src/forward/interfaces.rs. */
#pragma once

#include "lib/flow.h"
#include "lib/state.h"
#include "stages/wrap.h"
#include "tables/interfaces.h"
#include "tables/ports.h"
#include "tables/routes.h"
#include "tables/stations.h"

/* In `redirect_buffers` of a port. */
#define SEVERAL_BUFFERS 2

/* Linux's priority for a packet. */
static __always_inline __u32 priority_of(const struct packet *packet, const struct arrival *in)
{
	const struct interface *row = row_of(in->interface);

	if (!packet->is_ipv6 && row->prioritizes_by_tos)
		return TOS_PRIORITIES >> 4 * (packet->ip->tos >> 3 & 3) & 7;
	return row->ingress_priorities >> 4 * (in->tag_priority & 7) & 7;
}

/* The interface that the frame leaves by: the egress, or the one beneath its tunnel. */
static __always_inline __u32 carrier_of(const struct state *state)
{
	return wrapping_bytes(state) ? state->wrapping.underlay : state->entry.interface;
}

static __always_inline int stack_of_family(struct xdp_md *ctx, struct state *state, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	const struct interface *row = row_of(carrier_of(state));
	__u64 tags = row->tags, tag_bytes = row->tag_bytes, lower = lower_of(row);

	if (lower == TUNNELLED)
		return OUTCOME_TUNNEL;
	if (lower == BRIDGED) {
		if (!HAS(BRIDGES))
			return TO_WORKER;
		const __u64 next_hop = mac_at(wrapping_bytes(state) ? state->out.next_hop : state->entry.macs);
		const union found found = station_of(carrier_of(state), next_hop, false);

		if (!found.word)
			return OUTCOME_BRIDGE;
		lower = found.place.lower;
		tags = TYPE_VLAN | (__u32)bpf_htons(found.place.vlan) << 16;
		tag_bytes = found.place.vlan ? TAG : 0;
	}

	if (!has_ip_header(&packet))
		return TO_WORKER;
	if (lower >= SLOTS)
		lower = interfaces.members[within(lower, BONDS)][within(member_bucket(routes.seed, &packet, &state->key), MEMBER_BUCKETS)];
	if (row->egress_priorities) {
		__u64 both = row->egress_priorities >> 8 * priority_of(&packet, &state->in);

		tags |= ((both & 7) | (both >> 4 & 7) << 32) << PRIORITY_SHIFT;
	}
	state->out.tags = tags;
	state->out.tag_bytes = tag_bytes;
	state->out.slot = lower;
	return lower == NO_PORT ? OUTCOME_NOT_A_PORT : GO_ON;
}

/* For an egress that lies on top of a port. */
__noinline int descend_to_port(struct xdp_md *ctx, struct state *state)
{
	return state ? BY_FAMILY(state, stack_of_family, ctx, state) : TO_WORKER;
}

/* Whether the egress sends the frame, if it is redirected to it from this port and this CPU. */
static __always_inline bool takes_redirect(const struct state *state, const struct port_state *ingress)
{
	const struct port_state *egress = port_in(state->out.slot);

	/* The kernel allows for one tag (`xdp_ok_fwd_dev`). */
	if (state->out.tag_bytes + wrapping_bytes(state) + state->length > egress->mtu + TAG)
		return false;
	/* In generic mode it leaves as a socket buffer, which every driver takes. */
	if (ingress->generic && !state->is_in_pieces)
		return true;
	if (egress->redirect_cpus && bpf_get_smp_processor_id() >= egress->redirect_cpus)
		return false;
	return egress->redirect_buffers >= (state->is_in_pieces ? SEVERAL_BUFFERS : 1);
}

/* Fills in the state's departure. */
static __always_inline int depart(struct xdp_md *ctx, struct state *state, const struct port_state *port)
{
	if (state->entry.interface >= SLOTS && lower_of(row_of(state->entry.interface)) == TUNNELLED) {
		int verdict = HAS(TUNNELS) ? enter_tunnel(ctx, state) : TO_WORKER;
		if (verdict != GO_ON)
			return verdict;
	}
	if (carrier_of(state) < SLOTS) {
		state->out.slot = carrier_of(state);
	} else {
		int verdict = HAS(TAGS) || HAS(BRIDGES) ? descend_to_port(ctx, state) : TO_WORKER;

		if (verdict != GO_ON)
			return verdict;
	}
	return takes_redirect(state, port) ? GO_ON : TO_WORKER;
}
