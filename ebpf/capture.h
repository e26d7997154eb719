/* Copies for `crowfly capture` of the packets that no worker sees. */
#pragma once

#include "headers.h"

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} captures SEC(".maps");

static __always_inline bool is_in_network(const struct capture_filter *filter, const struct packet *packet, enum side side)
{
	__u32 difference = 0;

	for (int word = 0; word < (packet->is_ipv6 ? 4 : 1); word++)
		difference |= (address_of(packet, side)[word] & filter->mask[word]) ^ filter->network[word];
	return !difference && filter->version == (packet->is_ipv6 ? 6 : 4);
}

static __always_inline bool packet_matches(const struct capture_filter *filter, const struct packet *packet)
{
	struct ports ports;
	__be16 type;

	if (bpf_xdp_load_bytes(packet->ctx, packet->link_bytes - sizeof(type), &type, sizeof(type)))
		return false;
	if (payload_of(packet) > packet->end || type != (packet->is_ipv6 ? TYPE_IPV6 : TYPE_IPV4))
		return false;
	if (filter->version && !is_in_network(filter, packet, SOURCE) && !is_in_network(filter, packet, DESTINATION))
		return false;
	if (filter->protocol != ANY && filter->protocol != protocol_of(packet))
		return false;
	if (filter->port == ANY)
		return true;
	if (!has_ports(packet) || (!packet->is_ipv6 && packet->ip->fragment & FRAGMENT_OFFSET) ||
	    bpf_xdp_load_bytes(packet->ctx, packet->link_bytes + header_length(packet), &ports, sizeof(ports)))
		return false;
	return bpf_ntohs(ports.source) == filter->port || bpf_ntohs(ports.destination) == filter->port;
}

/* The same rule as `Filter::matches` in src/dataplane/capture_filter.rs. */
static __always_inline bool filter_matches(const struct capture_filter *filter, struct xdp_md *ctx, __u32 tag_bytes)
{
	const struct packet as_ipv4 = packet_in(ctx, tag_bytes, false), as_ipv6 = packet_in(ctx, tag_bytes, true);

	if (!filter->version && filter->protocol == ANY && filter->port == ANY)
		return true;
	return packet_matches(filter, &as_ipv4) || packet_matches(filter, &as_ipv6);
}

/* Not static, so that the verifier walks it once and not for every outcome. */
__noinline int capture(struct xdp_md *ctx, __u32 arrival_word, __u32 outcome, __u32 fate)
{
	const union arrival arrival = { .word = arrival_word };
	struct shared *shared = element(&shared_map, 0);

	if (!shared || !(shared->captured_fates >> fate & 1) || !(shared->filter.slots >> own_slot & 1))
		return 0;
	if (shared->filter.interface != ANY && shared->filter.interface != arrival.interface)
		return 0;
	if (!filter_matches(&shared->filter, ctx, arrival.tag_bytes))
		return 0;

	struct capture_record *record = bpf_ringbuf_reserve(&captures, sizeof(*record), 0);
	if (!record) {
		__sync_fetch_and_add(&shared->capture_lost, 1);
		return 0;
	}
	__u64 length = bpf_xdp_get_buff_len(ctx);
	record->time = bpf_ktime_get_ns();
	record->length = length;
	record->interface = arrival.interface;
	record->outcome = outcome;
	length = within(length - 1, 1 << 20);
	if (length >= SNAP_LENGTH)
		length = SNAP_LENGTH - 1;
	barrier_var(length);
	bpf_xdp_load_bytes(ctx, 0, record->frame, length + 1);
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	return 0;
}
