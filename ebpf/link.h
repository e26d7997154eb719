/* Which interface a frame has come in by, and the tags and the port that it leaves with. See src/forward/interfaces.rs. */
#pragma once

#include "flow.h"

ARRAY(count_pages, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);

/* This CPU's counts of an interface. */
static __always_inline struct counts *counts_of(__u32 interface)
{
	struct count_page *page;

	if (interface < SLOTS) {
		page = element(&counts, 0);
		/* The compiler would make one call of this and the last below, and the kernel inlines only a call on one map. */
		barrier_var(page);
	} else {
		void *map = element(&count_pages, interface / SLOTS);

		page = map ? element(map, 0) : 0;
	}
	return page ? &page->interfaces[within(interface, SLOTS)] : 0;
}

static __always_inline const struct interface *row_of(const struct shared *shared, __u32 interface)
{
	return &shared->interfaces.rows[within(interface, INTERFACES)];
}

static __always_inline bool is_tag(__u16 type)
{
	return type == TYPE_VLAN || type == TYPE_SERVICE_VLAN;
}

/* The row with these tags whose station has these bits under the mask, or -1. */
static __always_inline int find_row(const struct shared *shared, __u64 tags, __u64 station, __u64 mask)
{
	__u64 first = (tags * MULTIPLIER ^ station) * MULTIPLIER >> (64 - INDEX_BITS);

#pragma nounroll
	for (int probe = 0; probe < PROBES; probe++) {
		int number = shared->interfaces.index[within(first + probe, 1 << INDEX_BITS)] - 1;
		const struct interface *row = row_of(shared, number);

		if (number < 0 || (row->tags == tags && (row->station & mask) == station))
			return number;
	}
	return -1;
}

/*
 * Finds the interface of a frame on a port that carries others than its own, and returns whether there is one. A frame
 * for none of the addresses on a link counts as that of the link's own interface.
 */
static __always_inline bool arrive(struct ingress *in, __u32 slot, const struct packet *packet)
{
	const __u32 *words = (const void *)&packet->ethernet->type;
	__u64 tags = in->stripped, inner = tags, count = tags ? 1 : 0;

	if (!HOLDS(packet, words + 1))
		return false;
	for (int place = 0; place < 2 && count < 2 && is_tag(words[place]); place++) {
		inner = words[place];
		tags |= inner << 32 * count++;
		in->arrival.tag_bytes += TAG;
	}
	tags &= TAG_MASK;

	__u64 link = (__u64)in->shared->interfaces.lowers[slot] << LOWER_SHIFT | RECEIVES;
	int number = find_row(in->shared, tags, link | mac_at(packet->ethernet->destination), ~OWNS_LINK);
	if (number < 0)
		number = find_row(in->shared, tags, link | OWNS_LINK, ~MAC_MASK);
	if (number < 0)
		return false;
	in->arrival.interface = number;
	in->arrival.tag_priority = inner >> PRIORITY_SHIFT & 7;
	return true;
}

/* Linux's priority for a packet. */
static __always_inline __u32 priority_of(const struct ingress *in, const struct packet *packet)
{
	if (!packet->is_ipv6 && in->interface->prioritizes_by_tos)
		return TOS_PRIORITIES >> 4 * (packet->ip->tos >> 3 & 3) & 7;
	return in->interface->ingress_priorities >> 4 * in->arrival.tag_priority & 7;
}

struct departure {
	__u64 tags;
	__u32 tag_bytes;
	/* NO_PORT if the egress is on a bond that has no member to send. */
	__u32 slot;
};

static __always_inline struct departure depart(const struct ingress *in, const struct packet *packet, __u32 egress, __u64 seed)
{
	if (egress < SLOTS)
		return (struct departure){ .slot = egress };

	const struct interface *row = row_of(in->shared, egress);
	struct departure out = { row->tags, row->tag_bytes, (__u8)(row->station >> LOWER_SHIFT) };

	if (out.slot >= SLOTS)
		out.slot = in->shared->interfaces.members[within(out.slot, BONDS)][within(member_bucket(seed, packet), MEMBER_BUCKETS)];
	if (row->egress_priorities) {
		__u64 both = row->egress_priorities >> 8 * priority_of(in, packet);

		out.tags |= ((both & 7) | (both >> 4 & 7) << 32) << PRIORITY_SHIFT;
	}
	return out;
}

/* Both MAC addresses, as words. */
struct macs {
	__u32 words[3];
};

/* Gives a frame these addresses and tags in the place of its own. No pointer into it is valid afterwards. */
static __always_inline bool set_link_header(struct xdp_md *ctx, __u32 old_tag_bytes, const struct macs *macs, __u64 tags,
					    __u32 tag_bytes)
{
	if (tag_bytes != old_tag_bytes && bpf_xdp_adjust_head(ctx, old_tag_bytes - tag_bytes))
		return false;

	struct macs *header = (void *)(long)ctx->data;
	__u32 *words = (void *)(header + 1);

	if ((void *)(words + 2) > (void *)(long)ctx->data_end)
		return false;
	*header = *macs;
	if (tag_bytes)
		words[0] = tags;
	if (tag_bytes > TAG)
		words[1] = tags >> 32;
	return true;
}
