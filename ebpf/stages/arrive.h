/* Finding the interface that a frame has come in by, and its IP header. See `arrival` in src/forward/interfaces.rs. */
#pragma once

#include "lib/state.h"
#include "tables/detours.h"
#include "tables/interfaces.h"
#include "tables/locals.h"
#include "tables/ports.h"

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

/* Fills in the state's arrival and its family. `type` is the frame's first EtherType. */
static __always_inline int arrive(struct xdp_md *ctx, struct state *state, const struct port_state *port, __be16 type)
{
	bool has_interface = !state->in.stripped;

	if (interfaces.carriers >> own_slot() & 1) {
		int inner = HAS(TAGS) ? find_interface(ctx, state) : -1;

		has_interface = inner >= 0;
		type = has_interface ? inner : type;
	}
	if (is_tag(type) || (state->in.stripped && !has_interface))
		return OUTCOME_VLAN;
	if (type != TYPE_IPV4) {
		if (!HAS(IPV6) || type != TYPE_IPV6 || !locals.knows_ipv6 || !detours.longest_ipv6)
			return OUTCOME_NOT_IPV4;
		state->is_ipv6 = true;
	}
	if (!has_interface)
		return OUTCOME_NO_INTERFACE;
	return port->forwarder == FORWARDER_KERNEL ? OUTCOME_KERNEL_PATH : GO_ON;
}
