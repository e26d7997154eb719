/*
 * Telling the packets on a software link whose sender may have left work undone that only the kernel can finish.
 *
 * The kernel notes such work beside a packet, where XDP cannot see it. What is passed on keeps those notes.
 */
#pragma once

#include "lib/checksum.h"
#include "lib/state.h"

/* In `offloads` of a port. */
#define ANY_OFFLOAD 2
#define GENEVE_PORT 6081
#define SHORTEST_INNER (sizeof(struct ipv4) + sizeof(struct udp))
/* The farthest that a tunnel's headers, an inner Ethernet header and a tag put an inner IP header, in pairs of bytes. */
#define FARTHEST_INNER 21

/* Whether an IP header of either version starts here that gives its packet just this length. */
static __always_inline bool is_ip_header(const __be16 start[3], __u32 length)
{
	__u32 version = bpf_ntohs(start[0]) >> 12;

	return (version == 4 && start[1] == bpf_htons(length)) || (version == 6 && start[2] == bpf_htons(length - sizeof(struct ipv6)));
}

/* A tunnel can be on any UDP port, so this looks for the packet inside. Not static, as for `sum_of`. */
__noinline int holds_a_packet(struct xdp_md *ctx, __u32 start, __u32 length)
{
	__be16 pairs[FARTHEST_INNER + 3] __attribute__((aligned(8))) = {};
	__u64 last = within(length - 1, 1 << 16);

	if (last >= sizeof(pairs))
		last = sizeof(pairs) - 1;
	barrier_var(last);
	if (bpf_xdp_load_bytes(ctx, start, pairs, last + 1))
		return false;
#pragma unroll
	for (__u32 at = 0; at <= FARTHEST_INNER; at++)
		if (is_ip_header(pairs + at, length - 2 * at))
			return true;
	return false;
}

static __always_inline bool is_unfinished(const struct port_state *port, const struct packet *packet, const struct key *key)
{
	__u32 total = total_length(packet), header = header_length(packet), protocol = key->protocol;
	__u32 start = packet->link_bytes + header, length = total - header;
	struct sctp sctp;

	if (key->fragment || total < header + sizeof(struct udp))
		return false;
	/* In generic mode several packets may be merged into one, which then has no checksum of its own. */
	if (port->generic && unfinished_checksum(packet, key))
		return true;
	if (protocol == SCTP)
		return !bpf_xdp_load_bytes(packet->ctx, start, &sctp, sizeof(sctp)) && !sctp.checksum;
	if (length < SHORTEST_INNER)
		return false;
	if (protocol == UDP) {
		/* Geneve's options can put the inner packet anywhere. */
		if (key->ports.destination == bpf_htons(GENEVE_PORT))
			return true;
		start += sizeof(struct udp);
		length -= sizeof(struct udp);
	} else if (protocol != IPIP && protocol != IPV6_IN_IP && protocol != GRE && protocol != MPLS_IN_IP) {
		return false;
	}
	return length >= SHORTEST_INNER && holds_a_packet(packet->ctx, start, length);
}
