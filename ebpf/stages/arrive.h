/* Finding the interface that a frame has come in by, and its IP header. See `arrival` in src/forward/interfaces.rs. */
#pragma once

#include "lib/state.h"
#include "tables/detours.h"
#include "tables/interfaces.h"
#include "tables/locals.h"
#include "tables/ports.h"
#include "tables/stations.h"

/* Enough for every header that the program reads. */
#define HEADER_BYTES 88

/* Linux 6.18 and later. */
extern int bpf_xdp_pull_data(struct xdp_md *ctx, __u32 length) __ksym __weak;

/* Some drivers leave even the headers of a jumbo frame outside its first buffer. Returns whether they are inside. */
static __always_inline bool gather_headers(struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;

	if (data + ETHERNET + sizeof(struct ipv4) <= end)
		return true;

	__u64 first = end - data, length = bpf_xdp_get_buff_len(ctx);
	if (length == first)
		return true;
	return bpf_xdp_pull_data && !bpf_xdp_pull_data(ctx, length < HEADER_BYTES ? length : HEADER_BYTES);
}

/*
 * For a port that carries other interfaces than its own. Returns the EtherType behind the tags, or -1 if there is no
 * interface. A frame for none of the addresses on a link counts as that of the link's own interface.
 */
__noinline int find_interface(struct xdp_md *ctx, struct state *state)
{
	const struct packet packet = packet_in(ctx, 0, false);
	const __u32 *words = (const void *)&packet.ethernet->type;

	if (!state || (void *)(words + 2) + sizeof(__be16) > packet.end)
		return -1;

	__u64 tags = state->in.stripped, inner = tags, count = tags ? 1 : 0;
	__u32 tag_bytes = 0, type = packet.ethernet->type;
	for (int place = 0; place < 2 && count < 2 && is_tag(type); place++) {
		inner = words[place];
		tags |= inner << 32 * count++;
		tag_bytes += TAG;
		type = *(const __be16 *)(words + place + 1);
	}
	tags &= TAG_MASK;

	__u64 link = (__u64)interfaces.lowers[within(own_slot(), SLOTS)] << LOWER_SHIFT | RECEIVES;
	int number = find_row(tags, link | mac_at(packet.ethernet->destination), ~OWNS_LINK);
	if (number < 0)
		number = find_row(tags, link | OWNS_LINK, ~MAC_MASK);
	if (number < 0)
		return -1;
	state->in.interface = number;
	state->in.tag_bytes = tag_bytes;
	state->in.tag_priority = inner >> PRIORITY_SHIFT & 7;
	return type;
}

/* The same for a frame that a bridge would pass up to one of its interfaces, and learn nothing from. */
__noinline int find_bridged(struct xdp_md *ctx, struct state *state)
{
	const struct packet packet = packet_in(ctx, 0, false);
	const __u32 *words = (const void *)&packet.ethernet->type;

	if (!HAS(BRIDGES) || !state || (void *)(words + 2) > packet.end)
		return -1;
	const bool is_in_frame = !state->in.stripped && is_tag(packet.ethernet->type);
	const __u32 tag = is_in_frame ? words[0] : state->in.stripped, vlan = bpf_ntohs(tag >> 16) & 0xfff;
	const __u32 type = is_in_frame ? (__u16)words[1] : packet.ethernet->type;
	const __u64 source = mac_at(packet.ethernet->source), destination = mac_at(packet.ethernet->destination);

	if (tag && ((__u16)tag != TYPE_VLAN || !vlan))
		return -1;
	const union found member = station_of(SCOPE_MEMBERS, interfaces.lowers[within(own_slot(), SLOTS)] << 16 | vlan, false);
	const struct interface *row = row_of(member.place.interface);

	if (!member.word || !receives(row) || destination != (row->station & MAC_MASK))
		return -1;
	if (!is_known_source(source, member.place.interface, member.place.member))
		return -1;
	state->in.interface = member.place.interface;
	state->in.tag_bytes = is_in_frame * TAG;
	state->in.tag_priority = tag >> PRIORITY_SHIFT & 7;
	state->way_in = WAY_IN_BRIDGE;
	return type;
}

static __always_inline bool forwards_ipv6(void)
{
	return HAS(IPV6) && locals.knows_ipv6 && detours.longest_ipv6;
}

/* Fills in the state's arrival and its family. `type` is the frame's first EtherType. */
static __always_inline int arrive(struct xdp_md *ctx, struct state *state, const struct port_state *port, __be16 type)
{
	bool has_interface = !state->in.stripped;

	if (interfaces.carriers >> own_slot() & 1) {
		const bool is_bridged = HAS(BRIDGES) && interfaces.bridged >> own_slot() & 1;
		int inner = is_bridged ? find_bridged(ctx, state) : -1;

		if (inner < 0 && HAS(TAGS))
			inner = find_interface(ctx, state);
		if (inner < 0 && is_bridged)
			return OUTCOME_BRIDGE;

		has_interface = inner >= 0;
		type = has_interface ? inner : type;
	}
	if (is_tag(type) || (state->in.stripped && !has_interface))
		return OUTCOME_VLAN;
	if (type != TYPE_IPV4) {
		if (HAS(TUNNELS) && type == TYPE_PPPOE && has_interface && port->forwarder != FORWARDER_KERNEL)
			return PPPOE_SESSION;
		if (!forwards_ipv6() || type != TYPE_IPV6)
			return OUTCOME_NOT_IPV4;
		state->is_ipv6 = true;
	}
	if (!has_interface)
		return OUTCOME_NO_INTERFACE;
	return port->forwarder == FORWARDER_KERNEL ? OUTCOME_KERNEL_PATH : GO_ON;
}
