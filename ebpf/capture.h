/* Copies for `crowfly capture` of the packets that no worker sees. */
#pragma once

#include "packet.h"

#define SNAP_LENGTH 2000

struct record {
	__u64 time;
	__u32 length;
	__u16 slot;
	__u16 outcome;
	__u8 frame[SNAP_LENGTH];
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} captures SEC(".maps");

/* The same rule as `Filter::matches` in src/dataplane/capture.rs. */
static __always_inline bool filter_matches(const struct filter *filter, struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	const struct headers *headers = data;

	if (!filter->mask && filter->protocol > 0xffff && filter->port > 0xffff)
		return true;
	if (data + sizeof(*headers) > end || WORD(16, data, 12) != bpf_htons(0x0800))
		return false;
	if ((bpf_ntohl(WORD(32, data, 26)) & filter->mask) != filter->network &&
	    (bpf_ntohl(WORD(32, data, 30)) & filter->mask) != filter->network)
		return false;
	if (filter->protocol <= 0xffff && filter->protocol != headers->protocol)
		return false;
	if (filter->port > 0xffff)
		return true;

	__be16 ports[2];
	if (!has_ports(headers) || WORD(16, data, 20) & bpf_htons(0x1fff) ||
	    bpf_xdp_load_bytes(ctx, ETHERNET + (headers->version_and_length & 15) * 4, ports, sizeof(ports)))
		return false;
	return bpf_ntohs(ports[0]) == filter->port || bpf_ntohs(ports[1]) == filter->port;
}

static __noinline void capture(struct xdp_md *ctx, struct shared *shared, __u32 slot, enum outcome outcome)
{
	enum fate fate = outcome == FORWARDED ? FATE_FORWARDED : outcome == OVERLOAD ? FATE_DROPPED : FATE_KERNEL;

	if (!(shared->captured_fates >> fate & 1) || !(shared->filter.slots >> slot & 1) ||
	    !filter_matches(&shared->filter, ctx))
		return;

	struct record *record = bpf_ringbuf_reserve(&captures, sizeof(*record), 0);
	if (!record) {
		__sync_fetch_and_add(&shared->capture_lost, 1);
		return;
	}
	__u64 length = bpf_xdp_get_buff_len(ctx);
	record->time = bpf_ktime_get_ns();
	record->length = length;
	record->slot = slot;
	record->outcome = outcome;
	length = within(length - 1, 1 << 20);
	if (length >= SNAP_LENGTH)
		length = SNAP_LENGTH - 1;
	barrier_var(length);
	bpf_xdp_load_bytes(ctx, 0, record->frame, length + 1);
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
}
