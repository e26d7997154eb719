/* Making a packet ready for its next hop. See src/forward/rewrite.rs. */
#pragma once

#include "checksum.h"

/* All but the Ethernet header, which `set_link_header` writes. */
static __always_inline void rewrite(const struct port_state *port, const struct packet *packet)
{
	struct ipv4 *ip = packet->ip;
	__u32 unfinished = port->offloads ? unfinished_checksum(packet) : 0;

	if (unfinished)
		finish_checksum(packet->ctx, packet->link_bytes + fixed_length(packet), unfinished, total_length(packet) - fixed_length(packet));
	if (packet->is_ipv6) {
		packet->ip6->hop_limit--;
		return;
	}
	ip->ttl--;

	/* RFC 1624, in the byte order of the machine: the TTL is the low byte of its word. */
	__u32 checksum = ip->checksum + 1;
	ip->checksum = checksum + (checksum >= 0xffff);
}
