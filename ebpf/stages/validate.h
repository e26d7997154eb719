/* Whether a packet is plain, and so needs nothing but a lookup and a rewrite. See src/forward/validate.rs. */
#pragma once

#include "lib/checksum.h"
#include "lib/state.h"

static __always_inline bool has_right_checksum(const struct ipv4 *ip)
{
	const __u32 *words = (const void *)ip;

	return fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]) == 0xffff;
}

static __always_inline bool is_martian_source(__be32 source)
{
	bool is_loopback = (source & bpf_htonl(0xff000000)) == bpf_htonl(0x7f000000);

	return is_loopback || is_multicast(source) || source == 0xffffffff || source == 0;
}

static __always_inline bool is_plain(const struct packet *packet)
{
	const struct ipv4 *ip = packet->ip;
	const struct ipv6 *ip6 = packet->ip6;

	if (packet->is_ipv6)
		return bpf_ntohl(ip6->version_class_and_label) >> 28 == 6 && ip6->next_header != HOP_BY_HOP && ip6->hop_limit > 1;
	return ip->version_and_length == WITHOUT_OPTIONS && has_right_checksum(ip) && ip->ttl > 1 &&
	       !is_martian_source(ip->source);
}

/* Fills in the state's lengths. */
static __always_inline int validate(const struct packet *packet, struct state *state, const struct port_state *port)
{
	__u32 total = total_length(packet), unpadded = total + packet->link_bytes;
	__u32 length = packet->end - (void *)packet->ethernet;

	if (total < sizeof(struct ipv4) || (HAS(OFFLOADS) && port->offloads && total > LONGEST_TO_FINISH) || !is_plain(packet))
		return TO_WORKER;
	if (length != unpadded) {
		__u32 whole = bpf_xdp_get_buff_len(packet->ctx);

		if (whole < unpadded)
			return TO_WORKER;
		state->is_in_pieces = whole != length;
		state->padding = whole - unpadded;
		length = whole;
	}
	state->length = total;
	return length > port->mtu + packet->link_bytes ? TO_WORKER : GO_ON;
}
