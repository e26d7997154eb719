/* Whether a transit packet may skip the kernel. Both engines' packets pass this stage. */
#pragma once

#include "stages/offloads.h"
#include "tables/detours.h"

static __always_inline bool detour_of_family(struct xdp_md *ctx, const struct state *state, __u32 kind, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);

	return !has_ip_header(&packet) || is_detoured(address_of(&packet, SOURCE), address_of(&packet, DESTINATION), is_ipv6, state->in.interface, kind);
}

__noinline int look_for_detour(struct xdp_md *ctx, struct state *state, __u32 kind)
{
	return !state || BY_FAMILY(state, detour_of_family, ctx, state, kind);
}

/* This is in every program, as a new firewall rule cannot wait for another to be loaded. */
static __always_inline bool takes_detour(const struct packet *packet, struct state *state, enum detour_kind kind)
{
	return detours.is_used[packet->is_ipv6] && look_for_detour(packet->ctx, state, kind);
}

/* An offer is sent to an address that its client does not have yet, and the client reads it off the interface. */
static __always_inline bool is_for_dhcp_client(const struct key *key)
{
	enum { SERVER = 67, CLIENT = 68 };

	return key->start == bpf_htonl(SERVER << 16 | CLIENT) && key->protocol == UDP;
}

/* A checksum that is left unfinished behind one of these would go unnoticed. */
static __always_inline bool hides_transport_header(const struct key *key)
{
	return key->protocol == HOP_BY_HOP || key->protocol == ROUTING || key->protocol == DESTINATION_OPTIONS;
}

static __always_inline int admit(const struct packet *packet, struct state *state, const struct port_state *port)
{
	if (state->objection)
		return state->objection;
	/* A flow has been held against the detours with its lease. */
	if (!flow_has(state, PERMIT_FLOW) && takes_detour(packet, state, OF_TRANSIT))
		return OUTCOME_KERNEL_PATH;
	if (packet->is_ipv6 && total_length(packet) > detours.longest_ipv6)
		return OUTCOME_KERNEL_PATH;
	if (!packet->is_ipv6 && is_for_dhcp_client(&state->key))
		return OUTCOME_DHCP;
	if (!HAS(OFFLOADS) || !port->offloads)
		return GO_ON;
	if (packet->is_ipv6 && hides_transport_header(&state->key))
		return OUTCOME_OFFLOADED;
	return port->offloads == ANY_OFFLOAD && is_unfinished(port, packet, &state->key) ? OUTCOME_OFFLOADED : GO_ON;
}
