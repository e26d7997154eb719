/* Sending a packet into a tunnel. src/forward/wrap.rs does the same. */
#pragma once

#include "lib/checksum.h"
#include "lib/tuple.h"
#include "tables/counts.h"
#include "tables/routes.h"
#include "tables/stations.h"

/* So many of a route's buckets are tried for a path that an endpoint allows. */
#define PATHS_TRIED 8

static __always_inline bool is_over_ipv6(const struct endpoint *endpoint)
{
	return endpoint->ip_bytes > sizeof(struct ipv4);
}

/* The outer class for an inner one (`INET_ECN_encapsulate`). */
static __always_inline __u8 outer_class(const struct endpoint *endpoint, __u8 inner)
{
	const __u8 class = endpoint->flags & ENDPOINT_INHERITS_CLASS ? inner : endpoint->class, ecn = inner & 3;

	return endpoint->flags & ENDPOINT_IGNORES_ECN ? class : (class & ~3) | (ecn == CONGESTED ? ECT_0 : ecn);
}

/* Over IPv6, Linux drops what comes from the far end itself, and looks for a limit of encapsulations (`ip6_tnl_start_xmit`). */
static __always_inline bool needs_kernel_to_wrap(const struct endpoint *endpoint, const struct packet *packet)
{
	__u32 difference = 0;

	if (!packet->is_ipv6 || !is_over_ipv6(endpoint) || endpoint->flags & ENDPOINT_VXLAN)
		return false;
	EACH_WORD(word, 4)
		difference |= packet->ip6->source[word] ^ endpoint->receipt.addresses[word];
	return !difference || is_extension_header(packet->ip6->next_header);
}

/* Returns the outer class, or -1. */
static __always_inline int inspect_for_tunnel(struct xdp_md *ctx, struct state *state, const struct endpoint *endpoint, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);

	if (!has_ip_header(&packet) || !carries(endpoint, is_ipv6) || needs_kernel_to_wrap(endpoint, &packet))
		return -1;
	state->wrapping.hash = flow_hash(routes.seed, &packet, &state->key);
	return outer_class(endpoint, class_of(&packet));
}

/* Finds the next hop of the outer packet in the router's own table. Returns false if the kernel must. */
__noinline int route_outer(struct state *state, __u32 class)
{
	if (!HAS(TUNNELS) || !state)
		return false;
	const struct endpoint *endpoint = endpoint_of(state->wrapping.endpoint);
	const __u64 generation = begin_reading(&routes.banks), bank = within(generation, 2);
	const __be32 *remote = endpoint->receipt.addresses;
	const __s64 leaf = !is_over_ipv6(endpoint) ? leaf_in(0, bank, remote, false) : HAS(IPV6) ? leaf_in(0, bank, remote, true) : -1;
	const struct entry *entry = leaf < 0 ? 0 : entry_at(bank, (is_over_ipv6(endpoint) ? 0 : routes.roots[bank].runs[within(class, 256)]) + leaf);

	if (entry && entry->limit == ACTION_SPREAD) {
		const struct spread *spread = spread_of(bank, entry);

		/* As a loop, a recent clang enters this in its middle, which Linux 6.1 refuses. */
#pragma unroll
		for (int tried = 0; spread && tried < PATHS_TRIED; tried++) {
			entry = &spread->members[within(spread->buckets[within(state->wrapping.hash + tried, FLOW_BUCKETS)], MEMBERS)];
			if (lists(endpoint->exits, entry->interface))
				break;
		}
	}
	if (!entry || (entry->limit < LEAST_LIMIT && entry->limit != ACTION_STALE))
		return false;
	if (entry->limit == ACTION_STALE)
		routes.used[within(leaf, GROUPS)] = 1;
	state->wrapping.underlay = entry->interface;
	EACH_WORD(pair, 3)
		((__u16 *)state->out.next_hop)[pair] = ((const __u16 *)entry->macs)[pair];
	return !is_torn(&routes.banks, generation);
}

/* For a packet whose egress is a tunnel: fills in the state's wrapping. */
__noinline int enter_tunnel(struct xdp_md *ctx, struct state *state)
{
	if (!HAS(TUNNELS) || !state)
		return TO_WORKER;
	union found found = station_of(state->entry.interface, mac_at(state->entry.macs), false);

	if (!found.word)
		found = station_of(state->entry.interface, 0, false);
	if (found.place.lower != TUNNELLED || !is_cleared(found.place.member))
		return OUTCOME_TUNNEL;
	struct endpoint_cell *cell = cell_of(found.place.member);
	const struct endpoint *endpoint = (const void *)cell->words;
	const int class = BY_FAMILY(state, inspect_for_tunnel, ctx, state, endpoint);
	const __u32 length = state->length + endpoint->wrapping_bytes;

	state->wrapping.endpoint = found.place.member;
	if (class < 0 || length > endpoint->limit || (endpoint->flags & ENDPOINT_SENDS_CHECKSUM && length > LONGEST_TO_FINISH))
		return OUTCOME_TUNNEL;
	if (endpoint->flags & ENDPOINT_PPPOE) {
		state->wrapping.underlay = endpoint->underlay;
		EACH_WORD(pair, 3)
			((__u16 *)state->out.next_hop)[pair] = ((const __u16 *)endpoint->receipt.addresses)[pair];
	} else if (!route_outer(state, class)) {
		return OUTCOME_TUNNEL;
	}
	if (!lists(endpoint->exits, state->wrapping.underlay) || length > row_of(state->wrapping.underlay)->mtu)
		return OUTCOME_TUNNEL;
	if (cell->is_due) {
		cell->is_due = 0;
		return OUTCOME_TUNNEL;
	}
	state->wrapping_bytes = endpoint->wrapping_bytes;
	return GO_ON;
}

/* What the outer headers take from the inner one. */
struct inherited {
	__u32 label;
	__u8 class;
	__u8 ttl;
	bool asks_for_df;
};

static __always_inline bool inherit(struct xdp_md *ctx, const struct state *state, struct inherited *inherited, const bool is_ipv6)
{
	const struct endpoint *endpoint = endpoint_of(state->wrapping.endpoint);
	const struct packet packet = packet_in(ctx, state->out.tag_bytes + state->wrapping_bytes, is_ipv6);

	if (!has_ip_header(&packet))
		return false;
	inherited->label = is_ipv6 && endpoint->flags & ENDPOINT_INHERITS_LABEL ? flow_label(&packet) : 0;
	inherited->class = outer_class(endpoint, class_of(&packet));
	inherited->ttl = is_ipv6 ? packet.ip6->hop_limit : packet.ip->ttl;
	inherited->asks_for_df = is_ipv6 ? endpoint->flags & ENDPOINT_DF_FOR_IPV6 :
					   endpoint->flags & ENDPOINT_INHERITS_DF && packet.ip->fragment & DONT_FRAGMENT;
	return true;
}

/* Each CPU counts from another start. */
static __always_inline __be16 next_id(void)
{
	struct count_page *page = first_counts();

	return page ? bpf_htons(++page->_wrapped + bpf_get_smp_processor_id() * (__u16)SET_MULTIPLIER) : 0;
}

/* Writes the outer IP header, and returns the sum of a pseudo-header for UDP, or -1. */
static __always_inline int write_ip(struct xdp_md *ctx, const struct state *state, const struct inherited *inherited, const bool is_ipv6)
{
	const struct endpoint *endpoint = endpoint_of(state->wrapping.endpoint);
	const __be16 id = is_ipv6 ? 0 : next_id();
	const struct packet packet = packet_in(ctx, state->out.tag_bytes, is_ipv6);
	const __u32 length = state->length + state->wrapping_bytes, flags = endpoint->flags;
	const __u8 protocol = is_ipv6 && state->is_ipv6 ? IPV6_IN_IP : IPIP;
	__u32 *words = (void *)packet.ip;

	if ((void *)(words + (is_ipv6 ? 12 : 5)) > packet.end)
		return -1;
	EACH_WORD(word, is_ipv6 ? 10 : 5)
		words[word] = endpoint->ip[word];
	if (!is_ipv6) {
		packet.ip->tos = inherited->class;
		packet.ip->total_length = bpf_htons(length);
		packet.ip->id = id;
		packet.ip->fragment |= inherited->asks_for_df ? DONT_FRAGMENT : 0;
		packet.ip->ttl = flags & ENDPOINT_INHERITS_TTL ? inherited->ttl : packet.ip->ttl;
		packet.ip->checksum = ~fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]);
		return pseudo_header(&packet, UDP, length - fixed_length(&packet));
	}
	__u32 label = flow_label(&packet) | inherited->label;
	const bool is_limited = endpoint->ip_bytes > sizeof(struct ipv6);

	if (!label && flags & ENDPOINT_HASHES_LABEL)
		label = (state->wrapping.hash & FLOW_LABEL) | STATELESS_LABEL;
	packet.ip6->version_class_and_label = bpf_htonl(6 << 28 | inherited->class << 20 | label);
	packet.ip6->payload_length = bpf_htons(length - sizeof(struct ipv6));
	packet.ip6->hop_limit = flags & ENDPOINT_INHERITS_TTL ? inherited->ttl : packet.ip6->hop_limit;
	if (is_limited) {
		words[10] = endpoint->ip[10] | (endpoint->shim_bytes ? 0 : protocol);
		words[11] = endpoint->ip[11];
	} else if (!endpoint->shim_bytes) {
		packet.ip6->next_header = protocol;
	}
	return pseudo_header(&packet, UDP, length - fixed_length(&packet));
}

__noinline int write_outer_ip(struct xdp_md *ctx, const struct state *state)
{
	struct inherited inherited = {};

	if (!HAS(TUNNELS) || !state || !BY_FAMILY(state, inherit, ctx, state, &inherited))
		return -1;
	return is_over_ipv6(endpoint_of(state->wrapping.endpoint)) ? write_ip(ctx, state, &inherited, true) : write_ip(ctx, state, &inherited, false);
}

/* Writes what lies between the outer IP header and the packet. */
static __always_inline bool write_shim(struct xdp_md *ctx, const struct state *state, __u32 at, __u16 pseudo_header)
{
	const struct endpoint *endpoint = endpoint_of(state->wrapping.endpoint);
	const __u32 flags = endpoint->flags, bytes = endpoint->shim_bytes, length = state->length + state->wrapping_bytes - endpoint->ip_bytes;
	__u32 *words = (void *)(long)ctx->data + within(at, 128);
	__u32 *ethernet = (void *)words + within(bytes, 32);

	barrier_var(words);
	barrier_var(ethernet);
	if ((void *)(words + 4) > (void *)(long)ctx->data_end || (void *)(ethernet + 4) > (void *)(long)ctx->data_end)
		return false;
	EACH_WORD(word, 4)
		if (4 * word < bytes)
			words[word] = endpoint->shim[word];
	if (flags & ENDPOINT_VXLAN) {
		struct udp *udp = (void *)words;

		udp->ports.source = bpf_htons(endpoint->ports[0] + ((__u64)state->wrapping.hash * endpoint->ports[1] >> 32));
		udp->length = bpf_htons(length);
		udp->checksum = flags & ENDPOINT_SENDS_CHECKSUM ? pseudo_header : 0;
	} else if (flags & ENDPOINT_PPPOE) {
		((struct pppoe *)words)->length = bpf_htons(state->length + sizeof(__be16));
		((struct pppoe *)words)->protocol = state->is_ipv6 ? PPP_IPV6 : PPP_IPV4;
	} else if (flags & ENDPOINT_GRE && !(flags & ENDPOINT_ETHERNET)) {
		((__be16 *)words)[1] = type_of_family(state->is_ipv6);
	}
	if (flags & ENDPOINT_ETHERNET) {
		EACH_WORD(word, 3)
			ethernet[word] = ((const __u32 *)state->entry.macs)[word];
		((struct ethernet *)ethernet)->type = type_of_family(state->is_ipv6);
	}
	return true;
}

/* For a frame that has its addresses and its tags, and has come out of a tunnel or has room for the headers of one. */
__noinline int wrap(struct xdp_md *ctx, const struct state *state)
{
	if (!HAS(TUNNELS) || !state)
		return false;
	const struct endpoint *endpoint = endpoint_of(state->wrapping.endpoint);
	const __u32 flags = endpoint->flags, at = ETHERNET + state->out.tag_bytes + endpoint->ip_bytes;
	__be16 *type = (void *)(long)ctx->data + ETHERNET - sizeof(*type) + within(state->out.tag_bytes, 16);

	barrier_var(type);
	if ((void *)(type + 1) > (void *)(long)ctx->data_end)
		return false;
	if (!state->wrapping_bytes) {
		*type = type_of_family(state->is_ipv6);
		return true;
	}
	*type = flags & ENDPOINT_PPPOE ? TYPE_PPPOE : type_of_family(is_over_ipv6(endpoint));

	const int pseudo_header = flags & ENDPOINT_PPPOE ? 0 : write_outer_ip(ctx, state);
	if (pseudo_header < 0 || !write_shim(ctx, state, at, pseudo_header))
		return false;
	return !(flags & ENDPOINT_SENDS_CHECKSUM) ||
	       !finish_checksum(ctx, at, flags & ENDPOINT_VXLAN ? __builtin_offsetof(struct udp, checksum) : 4,
				state->length + state->wrapping_bytes - endpoint->ip_bytes);
}
