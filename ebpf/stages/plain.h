/*
 * The shortcut for plain IPv4 between two ports' own interfaces or untagged bridges, like `run_between_ports` in src/forward/pipeline.rs.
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
#include "tables/blocks.h"
#include "tables/firewall.h"

#define NOT_PLAIN (-1)
#define REQUIRE(condition)        \
	if (seldom(!(condition))) \
	return NOT_PLAIN

static __always_inline bool is_bridged_port(void)
{
	return HAS(BRIDGES) && interfaces.bridged >> own_slot() & 1;
}

static __always_inline bool is_plain_port(const struct port_state *port)
{
	return !((port->needs & ~variant.features) | (port->forwarder ^ FORWARDER_DRIVER) | port->generic |
		 (interfaces.carriers >> own_slot() & 1 && !is_bridged_port()) | passage_of(false) | capture.classes);
}

#define HAS_SHORTCUT (HAS(FORWARDING) && !HAS(TAGS) && !HAS(FILTERS))

static __always_inline bool is_finished(const struct port_state *port, const struct packet *packet, const struct key *key)
{
	return !(HAS(OFFLOADS) && port->offloads) || (!unfinished_checksum(packet, key) && !is_unfinished(port, packet, key));
}

/* `leaf` is what the rules of one generation of the routes give the packet, or -1. */
static __always_inline int shortcut(struct xdp_md *ctx, __u32 interface, __s32 leaf, __u32 of_generation, const bool has_more)
{
	const struct port_state *port = port_in(own_slot());
	const struct packet packet = packet_in(ctx, 0, false);
	struct state state = { .in.interface = interface };

	REQUIRE(has_ip_header(&packet) && HOLDS(&packet, packet.ethernet) && packet.ethernet->type == TYPE_IPV4);
	REQUIRE(packet.ip->version_and_length == WITHOUT_OPTIONS);
	read_key(&packet, &state.key);
	/* Here it keeps less on the stack. */
	REQUIRE(!has_more || is_finished(port, &packet, &state.key));

	const __u64 generation = begin_reading(&routes.banks), bank = within(generation, 2);
	const bool is_ruled = has_more && leaf >= 0 && of_generation == (__u32)generation;
	/* The checks then run while the entry is on its way from memory. */
	REQUIRE(choose_entry(bank, is_ruled ? leaf : leaf_of(bank, &packet, &state, DESTINATION, 0), &packet, &state));
	REQUIRE(passes_source_check(bank, &packet, &state, 0) && !is_torn(&routes.banks, generation));

	const __u32 length = total_length(&packet);
	REQUIRE(is_for_us(&packet, &state) && !is_to_multicast(&packet));
	REQUIRE(!is_local_source(packet.ip->source) && !is_to_local(&packet) && is_plain(&packet));
	REQUIRE(length >= sizeof(struct ipv4) && length <= port->mtu && (void *)packet.ip + length == packet.end);
	REQUIRE(!is_for_dhcp_client(&state.key));
	REQUIRE(!seldom(detours.is_used[0]) || !may_be_detoured(packet.ip->source, packet.ip->destination, state.in.interface));
	REQUIRE(!seldom(blocks.is_used[0]) || !(may_be_blocked(packet.ip->source, false) | may_be_blocked(packet.ip->destination, false)));
	REQUIRE(has_more || is_finished(port, &packet, &state.key));
	REQUIRE(length <= state.entry.limit);
	state.length = length;
	state.out.slot = state.entry.interface;
	if (has_more && HAS(BRIDGES) && state.entry.interface >= SLOTS) {
		const union found found = station_in_line(state.entry.interface, mac_at(state.entry.macs), false);

		REQUIRE(found.word && !found.place.vlan && found.place.lower < NO_PORT);
		state.out.slot = found.place.lower;
	} else {
		REQUIRE(state.entry.interface < SLOTS);
	}
	REQUIRE(takes_redirect(&state, port));

	struct count_page *first = first_counts();
	REQUIRE(first && (!capture.sampling || passes_unsampled(first)));
	count_forwarded(first, state.in.interface, state.entry.interface, ETHERNET + length, ETHERNET + length);
	count_ipv4_hop(packet.ip);
	for (int word = 0; word < 3; word++)
		((__u32 *)packet.ethernet)[word] = ((const __u32 *)state.entry.macs)[word];
	return bpf_redirect(port_in(state.out.slot)->ifindex, 0);
}

/* Inlined, what these keep on the stack would add to that of every stage. */
static __noinline int forward_plain(struct xdp_md *ctx)
{
	return shortcut(ctx, own_slot(), -1, 0, false);
}

static __noinline int forward_with_more(struct xdp_md *ctx, __u32 interface, __s32 leaf, __u32 generation)
{
	return shortcut(ctx, interface, leaf, generation, true);
}

/* As `find_bridged` for an untagged frame. Returns its interface, or -1. */
static __noinline int bridged_interface(struct xdp_md *ctx)
{
	const struct packet packet = packet_in(ctx, 0, false);

	REQUIRE(HOLDS(&packet, packet.ethernet) && packet.ethernet->type == TYPE_IPV4);
	const union found member = station_in_line(SCOPE_MEMBERS, interfaces.lowers[own_slot()] << 16, false);

	REQUIRE(member.word && receives(row_of(member.place.interface)));
	REQUIRE(is_at(station_in_line(member.place.interface, mac_at(packet.ethernet->source), true), member.place.member));
	return member.place.interface;
}

/* The group that the rules give an untagged frame, or -1. */
__noinline int leaf_for_shortcut(struct xdp_md *ctx, __u32 interface, __u64 bank)
{
	const struct packet packet = packet_in(ctx, 0, false);
	struct state state = { .in.interface = interface };
	struct rule_facts facts;

	REQUIRE(HAS(RULES) && has_ip_header(&packet) && HOLDS(&packet, packet.ethernet) && packet.ethernet->type == TYPE_IPV4);
	read_key(&packet, &state.key);
	read_rule_facts(&packet, &state, DESTINATION, &facts);
	return follow_rules(&facts, within(bank, 2), false);
}

static __always_inline int try_shortcut(struct xdp_md *ctx)
{
	if (!HAS(RULES) && !HAS(BRIDGES))
		return forward_plain(ctx);
	const int interface = is_bridged_port() ? bridged_interface(ctx) : own_slot();
	const __u32 generation = begin_reading(&routes.banks), bank = within(generation, 2);

	REQUIRE(interface >= 0);
	return forward_with_more(ctx, interface, HAS(RULES) && rule_count(bank, false) ? leaf_for_shortcut(ctx, interface, bank) : -1, generation);
}
