/* Loads only on a kernel that has all that following a flow takes. It is never attached. */

#include "tables/conntrack.h"

SEC("xdp")
int crowfly_try(struct xdp_md *ctx)
{
	struct facts facts = {};
	struct permit permit = {};
	struct nf_conn *entry = find_entry(ctx, &facts, ctx->rx_queue_index, false, &permit);

	if (!entry)
		return XDP_PASS;
	if (read_entry(entry, ctx->rx_queue_index, &facts, &permit) == ENTRY_FAST && cursor_of(entry))
		renew(entry, ctx->rx_queue_index, ctx->ingress_ifindex);
	bpf_ct_release(entry);
	return XDP_PASS;
}

char licence[] SEC("license") = "Dual MIT/GPL";
