/*
 * Finding the packet inside one that a tunnel's endpoint has sent. Both engines' packets pass this stage.
 *
 * The outer headers stay in the frame and count as its tags, so the kernel can still be given it as it came.
 */
#pragma once

#include "lib/tuple.h"
#include "stages/arrive.h"
#include "stages/classify.h"
#include "stages/validate.h"
#include "tables/stations.h"

#define LIMIT_BYTES 8
#define VXLAN_BYTES 16

/* Where the parts of a wrapped packet lie in the frame, and what its outer headers say. */
struct outer {
	struct receipt receipt;
	/* The header after the IP one, and its length with all that follows. */
	__u16 shim_at;
	__u16 length;
	/* Where that has its checksum, or zero, and what that covers beside it. */
	__u16 checksum_at;
	__u16 pseudo_header;
	__be16 inner_type;
	__u8 shim_bytes;
	__u8 ecn;
};

/* Destination options that hold only a limit of encapsulations, as Linux writes them (RFC 2473 §5.1). */
static __always_inline bool is_limit(const __u32 words[2])
{
	return (words[0] & bpf_htonl(0x00ffffff)) == bpf_htonl(0x0401) && (words[1] & bpf_htonl(0x00ffffff)) == bpf_htonl(0x010100);
}

static __always_inline bool read_shim(const struct packet *packet, const __u32 shim[4], __u32 protocol, struct outer *outer)
{
	struct receipt *receipt = &outer->receipt;
	const __be16 first = shim[0], second = shim[0] >> 16;

	if (protocol == UDP) {
		receipt->kind |= UDP | RECEIPT_ETHERNET | second << RECEIPT_DETAIL_SHIFT;
		receipt->id = shim[3];
		outer->shim_bytes = VXLAN_BYTES;
		outer->checksum_at = shim[1] >> 16 ? __builtin_offsetof(struct udp, checksum) : 0;
		outer->pseudo_header = pseudo_header(packet, UDP, outer->length);
		return shim[2] == VXLAN_FLAGS && bpf_ntohs((__be16)shim[1]) == outer->length;
	}
	if (protocol == GRE) {
		receipt->kind |= GRE | (second == TYPE_ETHERNET) * RECEIPT_ETHERNET | first << RECEIPT_DETAIL_SHIFT;
		receipt->id = !(first & GRE_KEY) ? 0 : first & GRE_CHECKSUM ? shim[2] : shim[1];
		outer->checksum_at = first & GRE_CHECKSUM ? 4 : 0;
		outer->shim_bytes = 4 + outer->checksum_at + (first & GRE_KEY ? 4 : 0);
		outer->inner_type = second;
		return true;
	}
	/* Over IPv6 one device takes both families. */
	receipt->kind |= packet->is_ipv6 ? IPV6_IN_IP : protocol;
	outer->inner_type = type_of_family(protocol == IPV6_IN_IP);
	return protocol == IPIP || protocol == IPV6_IN_IP;
}

static __always_inline bool read_outer(struct xdp_md *ctx, const struct state *state, struct outer *outer, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	const __u32 *shim = payload_of(&packet);

	if (!has_ip_header(&packet) || (void *)(shim + 6) > packet.end || !HOLDS(&packet, packet.ethernet))
		return false;
	if (!is_to_local(&packet) || !is_for_us(&packet, state) || total_length(&packet) < fixed_length(&packet) + 6 * sizeof(*shim))
		return false;
	if (is_ipv6 ? *(const __u8 *)packet.ip6 >> 4 != 6 :
		      packet.ip->version_and_length != WITHOUT_OPTIONS || packet.ip->fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET) ||
			      !has_right_checksum(packet.ip))
		return false;

	EACH_WORD(word, ports_word(is_ipv6))
		outer->receipt.addresses[word] = tuple_of(&packet)[word];
	outer->ecn = class_of(&packet) & 3;
	outer->shim_at = packet.link_bytes + fixed_length(&packet);
	outer->length = total_length(&packet) - fixed_length(&packet);
	if (!is_ipv6 || packet.ip6->next_header != DESTINATION_OPTIONS)
		return read_shim(&packet, shim, is_ipv6 ? packet.ip6->next_header : packet.ip->protocol, outer);
	outer->receipt.kind = RECEIPT_LIMITED;
	outer->shim_at += LIMIT_BYTES;
	outer->length -= LIMIT_BYTES;
	return is_limit(shim) && read_shim(&packet, shim + 2, (__u8)shim[0], outer);
}

static __always_inline bool read_session(struct xdp_md *ctx, const struct state *state, struct outer *outer)
{
	const struct packet packet = packet_of(ctx, state, false);
	const struct pppoe *pppoe = (const void *)packet.ip;

	if (!HOLDS(&packet, pppoe) || !HOLDS(&packet, packet.ethernet) || !is_for_us(&packet, state))
		return false;
	*(__u64 *)outer->receipt.addresses = mac_at(packet.ethernet->source);
	outer->receipt.addresses[2] = state->in.interface;
	outer->receipt.kind = RECEIPT_PPPOE;
	outer->receipt.id = pppoe->session;
	outer->shim_at = packet.link_bytes;
	outer->shim_bytes = sizeof(*pppoe);
	outer->length = bpf_ntohs(pppoe->length) + __builtin_offsetof(struct pppoe, protocol);
	outer->inner_type = pppoe->protocol == PPP_IPV4 ? TYPE_IPV4 : pppoe->protocol == PPP_IPV6 ? TYPE_IPV6 : 0;
	return pppoe->version_type_and_code == PPPOE_DATA;
}

/* Fills in `outer`, and returns the number of the endpoint that has sent the packet, or -1. */
__noinline int find_sender(struct xdp_md *ctx, const struct state *state, struct outer *outer, int is_session)
{
	if (!HAS(TUNNELS) || !state || !outer)
		return -1;
	if (is_session ? !read_session(ctx, state, outer) : !BY_FAMILY(state, read_outer, ctx, state, outer))
		return -1;

	const __u64 *words = (const void *)&outer->receipt;
	__u64 hash = 0, difference = 0;

	EACH_WORD(word, sizeof(struct receipt) / sizeof(*words))
		hash = mix(hash ^ words[word]);
	const union found found = station_of(SCOPE_RECEIPTS, hash & MAC_MASK, false);
	if (!found.word || !is_cleared(found.place.member))
		return -1;
	const struct endpoint *endpoint = endpoint_of(found.place.member);
	const struct interface *underlay = row_of(state->in.interface);

	EACH_WORD(word, sizeof(struct receipt) / sizeof(*words))
		difference |= words[word] ^ ((const __u64 *)&endpoint->receipt)[word];
	if (difference || !lists(endpoint->entrances, state->in.interface) || !receives(row_of(endpoint->interface)))
		return -1;
	if (underlay->source_checks[is_ipv6(state)] == SOURCE_CHECK_STRICT && underlay->ifindex != endpoint->way_back)
		return -1;
	return found.place.member;
}

/* The EtherType of a frame that is for the tunnel's interface and teaches it nothing, or zero. */
static __always_inline __be16 read_inner_ethernet(struct xdp_md *ctx, __u32 at, __u32 number)
{
	const struct endpoint *endpoint = endpoint_of(number);
	const struct ethernet *ethernet = (void *)(long)ctx->data + within(at, 128);

	barrier_var(ethernet);
	if ((void *)(ethernet + 1) > (void *)(long)ctx->data_end)
		return 0;
	const __u64 own = row_of(endpoint->interface)->station & MAC_MASK, source = mac_at(ethernet->source);
	const __be16 type = ethernet->type;

	if (mac_at(ethernet->destination) != own || source == own)
		return 0;
	return !(endpoint->flags & ENDPOINT_LEARNS) || is_known_source(source, endpoint->interface, number) ? type : 0;
}

/* SIT takes an address of 6to4 only from the IPv4 address that is in it (`is_spoofed_6rd`). */
static __always_inline bool has_6to4_address(const struct packet *packet)
{
	return *(const __be16 *)packet->ip6->source == bpf_htons(0x2002) || *(const __be16 *)packet->ip6->destination == bpf_htons(0x2002);
}

enum inner { UNFIT, FIT, FIT_AND_UNFINISHED };

static __always_inline enum inner inner_of_family(struct xdp_md *ctx, const struct state *state, __u32 room, __u32 flags, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	struct key key = {};

	if (!has_ip_header(&packet) || total_length(&packet) > room || (is_ipv6 && flags & ENDPOINT_SIT && has_6to4_address(&packet)))
		return UNFIT;
	if (!HAS(OFFLOADS) || !port_in(own_slot())->offloads)
		return FIT;
	read_key(&packet, &key);
	return unfinished_checksum(&packet, &key) ? FIT_AND_UNFINISHED : FIT;
}

/* Whether the inner packet lies within so many bytes, and suits an endpoint with these flags. */
__noinline int check_inner(struct xdp_md *ctx, const struct state *state, __u32 room, __u32 flags)
{
	return HAS(TUNNELS) && state ? BY_FAMILY(state, inner_of_family, ctx, state, room, flags) : UNFIT;
}

/* A sender on a virtual link may have left it unfinished, or made it for an inner checksum that is. */
static __always_inline bool has_right_outer_checksum(struct xdp_md *ctx, const struct outer *outer, enum inner inner)
{
	__u16 checksum = 0;

	if (inner == FIT_AND_UNFINISHED)
		return true;
	if (outer->length > LONGEST_TO_FINISH)
		return false;
	if (fold(sum_of(ctx, outer->shim_at, outer->length) + outer->pseudo_header) == 0xffff)
		return true;
	if (!HAS(OFFLOADS) || !port_in(own_slot())->offloads || !outer->pseudo_header)
		return false;
	bpf_xdp_load_bytes(ctx, outer->shim_at + outer->checksum_at, &checksum, sizeof(checksum));
	return checksum == outer->pseudo_header && !finish_checksum(ctx, outer->shim_at, outer->checksum_at, outer->length);
}

/*
 * Gives the inner packet the outer one's sign of congestion (`INET_ECN_decapsulate`), or returns false if that drops it.
 * The kernel would find nothing left to do.
 */
__noinline int pass_ecn_inwards(struct xdp_md *ctx, const struct state *state, const struct outer *outer)
{
	if (!HAS(TUNNELS) || !state || !outer)
		return false;
	const struct packet packet = packet_of(ctx, state, false);
	const __u32 shift = is_ipv6(state) ? 12 : 8;
	__u16 *first = (void *)packet.ip, checksum = 0;

	if (!has_ip_header(&packet))
		return false;
	const __u16 old = *first, ecn = old >> shift & 3;
	if (ecn == NOT_ECT)
		return outer->ecn != CONGESTED;
	if (ecn == CONGESTED || ecn == outer->ecn)
		return true;
	const __u16 new = old ^ (ecn ^ outer->ecn) << shift;

	*first = new;
	if (!is_ipv6(state)) {
		packet.ip->checksum = adjusted(packet.ip->checksum, old, new);
	} else if (outer->checksum_at && !bpf_xdp_load_bytes(ctx, outer->shim_at + outer->checksum_at, &checksum, sizeof(checksum))) {
		checksum = adjusted(checksum, old, new) ?: 0xffff;
		bpf_xdp_store_bytes(ctx, outer->shim_at + outer->checksum_at, &checksum, sizeof(checksum));
	}
	return true;
}

/* Makes the state that of the inner packet, if there is one that may skip the kernel. */
__noinline int unwrap(struct xdp_md *ctx, struct state *state, int is_session)
{
	struct outer outer __attribute__((aligned(8))) = {};

	if (!HAS(TUNNELS) || !state)
		return OUTCOME_TUNNEL;
	const int number = find_sender(ctx, state, &outer, is_session);
	if (number < 0)
		return is_session ? OUTCOME_NOT_IPV4 : GO_ON;

	const struct endpoint *endpoint = endpoint_of(number);
	const __u32 flags = endpoint->flags, before = outer.shim_bytes + (flags & ENDPOINT_ETHERNET ? ETHERNET : 0);
	const __be16 type = flags & ENDPOINT_ETHERNET ? read_inner_ethernet(ctx, outer.shim_at + outer.shim_bytes, number) : outer.inner_type;

	if ((type != TYPE_IPV4 && (type != TYPE_IPV6 || !forwards_ipv6())) || !carries(endpoint, type == TYPE_IPV6))
		return OUTCOME_TUNNEL;
	if (outer.length < before || outer.shim_at + outer.length > bpf_xdp_get_buff_len(ctx))
		return OUTCOME_TUNNEL;
	state->in.interface = endpoint->interface;
	state->in.tag_bytes = outer.shim_at + before - ETHERNET;
	state->is_ipv6 = type == TYPE_IPV6;
	state->way_in = WAY_IN_TUNNEL;

	const int inner = check_inner(ctx, state, outer.length - before, flags);
	if (inner == UNFIT || (outer.checksum_at ? !has_right_outer_checksum(ctx, &outer, inner) : flags & ENDPOINT_NEEDS_CHECKSUM))
		return OUTCOME_TUNNEL;
	return outer.ecn == NOT_ECT || outer.ecn == ECT_0 || pass_ecn_inwards(ctx, state, &outer) ? GO_ON : OUTCOME_TUNNEL;
}
