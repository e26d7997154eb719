/* Making a packet ready for its next hop. See src/forward/rewrite.rs. */
#pragma once

#include "lib/checksum.h"
#include "lib/state.h"
#include "lib/tuple.h"
#include "tables/interfaces.h"

/* Both MAC addresses, as words. */
struct macs {
	__u32 words[3];
};

/* Gives a frame these addresses and tags in the place of its own, and a gap behind them. No pointer into it is valid afterwards. */
static __always_inline bool set_link_header(struct xdp_md *ctx, __u32 old_tag_bytes, const struct macs *macs, __u64 tags,
					    __u32 tag_bytes, __u32 gap)
{
	if (tag_bytes + gap != old_tag_bytes && bpf_xdp_adjust_head(ctx, old_tag_bytes - tag_bytes - gap))
		return false;

	struct macs *header = (void *)(long)ctx->data;
	__u32 *words = (void *)(header + 1);

	if ((void *)(words + 2) > (void *)(long)ctx->data_end)
		return false;
	for (int word = 0; word < 3; word++)
		header->words[word] = macs->words[word];
	if (tag_bytes)
		words[0] = tags;
	if (tag_bytes > TAG)
		words[1] = tags >> 32;
	return true;
}

static __always_inline void count_ipv4_hop(struct ipv4 *ip)
{
	/* RFC 1624, in the byte order of the machine: the TTL is the low byte of its word. */
	__u32 checksum = ip->checksum + 1;

	ip->ttl--;
	ip->checksum = checksum + (checksum >= 0xffff);
}

/* Gives a TCP or UDP packet another tuple. A checksum that was wrong stays so (RFC 1624). */
static __always_inline bool translate(struct xdp_md *ctx, const struct state *state, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	struct udp *udp = payload_of(&packet);
	struct tcp *tcp = payload_of(&packet);
	__u64 of_addresses = 0, of_all = 0;

	if (!HOLDS(&packet, udp))
		return false;
	EACH_TUPLE_WORD(word, is_ipv6) {
		of_addresses = of_all;
		of_all += (__u64)~tuple_of(&packet)[word] + state->permit.translated[word];
		tuple_of(&packet)[word] = state->permit.translated[word];
	}
	if (!is_ipv6)
		packet.ip->checksum = ~fold(of_addresses + (__u16)~packet.ip->checksum);
	if (state->key.protocol == UDP) {
		const __u16 checksum = ~fold(of_all + (__u16)~udp->checksum);

		/* RFC 768: zero means that there is none. */
		if (udp->checksum)
			udp->checksum = checksum ? checksum : 0xffff;
	} else if (HOLDS(&packet, tcp)) {
		tcp->checksum = ~fold(of_all + (__u16)~tcp->checksum);
	}
	return true;
}

static __always_inline bool count_hop(struct xdp_md *ctx, const struct state *state, bool has_offloads, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);

	if (!has_ip_header(&packet))
		return false;
	if (is_ipv6)
		packet.ip6->hop_limit--;
	else
		count_ipv4_hop(packet.ip);

	__u32 unfinished = has_offloads ? unfinished_checksum(&packet, &state->key) : 0;
	if (unfinished)
		finish_checksum(ctx, packet.link_bytes + fixed_length(&packet), unfinished, state->length - fixed_length(&packet));
	return true;
}

static __always_inline bool rewrite(struct xdp_md *ctx, const struct state *state, const struct port_state *port)
{
	if (!BY_FAMILY(state, count_hop, ctx, state, HAS(OFFLOADS) && port->offloads))
		return false;
	if (flow_has(state, PERMIT_NEW_SOURCE | PERMIT_NEW_DESTINATION) && !BY_FAMILY(state, translate, ctx, state))
		return false;
	const __u32 *own = (const void *)state->entry.macs;
	struct macs macs = { { own[0], own[1], own[2] } };

	if (wrapping_bytes(state)) {
		const __u64 source = row_of(state->wrapping.underlay)->station, next_hop = mac_at(state->out.next_hop);

		macs = (struct macs){ { next_hop, next_hop >> 32 | source << 16, source >> 16 } };
	}
	if (!set_link_header(ctx, state->in.tag_bytes, &macs, state->out.tags, state->out.tag_bytes, wrapping_bytes(state)))
		return false;
	if (state->padding)
		bpf_xdp_adjust_tail(ctx, -state->padding);
	return true;
}
