/*
 * The shortcut for plain IPv4 between two ports' own interfaces, like `run_between_ports` in src/forward/pipeline.rs.
 *
 * It asks what the stages would, but only whether the answer is the usual one, and keeps no state for them.
 * At any other answer it leaves the frame to them as it was.
 */
#pragma once

#include "stages/admit.h"
#include "stages/classify.h"
#include "stages/depart.h"
#include "stages/deliver.h"
#include "stages/lookup.h"
#include "stages/validate.h"
#include "tables/firewall.h"

#define NOT_PLAIN (-1)
#define REQUIRE(condition)        \
	if (seldom(!(condition))) \
	return NOT_PLAIN

static __always_inline bool is_plain_port(const struct port_state *port)
{
	return !((port->needs & ~variant.features) | (port->forwarder ^ FORWARDER_DRIVER) | port->generic |
		 (interfaces.carriers >> own_slot() & 1) | detours.is_used[0] | passage_of(false) | capture.classes);
}

#define HAS_SHORTCUT (HAS(FORWARDING) && !HAS(TAGS) && !HAS(FILTERS))

/* Inlined, what it keeps on the stack would add to that of every stage. */
static __noinline int forward_plain(struct xdp_md *ctx)
{
	const struct port_state *port = port_in(own_slot());
	const struct packet packet = packet_in(ctx, 0, false);
	struct state state = { .in.interface = own_slot() };

	REQUIRE(has_ip_header(&packet) && HOLDS(&packet, packet.ethernet) && packet.ethernet->type == TYPE_IPV4);
	REQUIRE(packet.ip->version_and_length == WITHOUT_OPTIONS);
	read_key(&packet, &state.key);
	/* The checks then run while the entry is on its way from memory. */
	REQUIRE(read_routes(&packet, &state) == FOUND);

	const __u32 length = total_length(&packet);
	REQUIRE(is_for_us(&packet, &state) && !is_to_multicast(&packet));
	REQUIRE(!is_local_source(packet.ip->source) && !is_to_local(&packet) && is_plain(&packet));
	REQUIRE(length >= sizeof(struct ipv4) && length <= port->mtu && (void *)packet.ip + length == packet.end);
	REQUIRE(!is_for_dhcp_client(&state.key));
	if (HAS(OFFLOADS) && port->offloads)
		REQUIRE(!unfinished_checksum(&packet, &state.key) && !is_unfinished(port, &packet, &state.key));
	REQUIRE(length <= state.entry.limit && state.entry.interface < SLOTS);
	state.length = length;
	state.out.slot = state.entry.interface;
	REQUIRE(takes_redirect(&state, port));

	struct count_page *first = first_counts();
	REQUIRE(first);
	count_forwarded(first, own_slot(), state.entry.interface);
	count_ipv4_hop(packet.ip);
	for (int word = 0; word < 3; word++)
		((__u32 *)packet.ethernet)[word] = ((const __u32 *)state.entry.macs)[word];
	return bpf_redirect(port_in(state.out.slot)->ifindex, 0);
}
