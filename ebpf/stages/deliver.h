/* The ways out of the XDP program: to the kernel, to a worker, or to another port. Each counts what it takes. */
#pragma once

#include "stages/capture.h"
#include "stages/rewrite.h"
#include "stages/sample.h"
#include "tables/counts.h"
#include "tables/ports.h"
#include "tables/sockets.h"

/* OSPF from a known neighbor goes round a worker that is this far behind. */
#define OSPF_PATIENCE 256

/* Puts the permit and the arrival in front of the frame. */
static __always_inline bool issue_ticket(struct xdp_md *ctx, const struct state *state)
{
	const struct permit *permit = &state->permit;

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct ticket)))
		return false;

	struct ticket *ticket = (void *)(long)ctx->data;
	if ((void *)(ticket + 1) <= (void *)(long)ctx->data_end) {
		__builtin_memset(ticket->zeros, 0, sizeof(ticket->zeros));
		ticket->way_in = state->way_in;
		ticket->is_ipv6 = state->is_ipv6;
		ticket->interface = state->in.interface;
		ticket->tag_bytes = state->in.tag_bytes + (state->in.stripped ? TAG : 0);
		ticket->tag_priority = state->in.tag_priority;
		EACH_WORD(word, sizeof(*permit) / 4)
			((__u32 *)&ticket->permit)[word] = ((const __u32 *)permit)[word];
	}
	return true;
}

/* Returns GO_ON if a worker has the frame, and otherwise what becomes of it. */
static __always_inline int offer_to_worker(struct xdp_md *ctx, const struct state *state, int verdict)
{
	const __u32 stripped = state->in.stripped;
	const struct port_state *port = port_in(own_slot());
	const bool is_ospf = verdict != TO_WORKER;
	const bool has_terms = !is_ospf && (state->permit.flags & ~(PERMIT_FLOW | PERMIT_KEEPS_HASH) || is_indirect(state));
	__u32 queue = ctx->rx_queue_index;
	struct backlog *backlog = element(&backlogs, queue);

	if (!backlog || !element(&sockets, queue))
		return OUTCOME_NO_SOCKET;
	if (flow_has(state, PERMIT_KEEPS_HASH) && (state->permit.masquerade || state->permit.flags & PERMIT_ONE_PATH))
		return OUTCOME_KERNEL_PATH;

	/* A frame that is handed back to a generic port loses its source, which a bridge or a session goes by. */
	if (is_indirect(state) && port->generic)
		return is_unwrapped(state) ? OUTCOME_TUNNEL : OUTCOME_BRIDGE;
	const __u64 length = bpf_xdp_get_buff_len(ctx) + (stripped ? TAG : 0);
	if (length > port->longest || (has_terms && length + sizeof(struct ticket) > port->capacity))
		return OUTCOME_OVERSIZE;

	__s32 most = port->most_backlog, waiting = backlog->offered - backlog->_drained_copy;
	if (is_ospf || waiting >= most) {
		backlog->_drained_copy = *(volatile __u32 *)&backlog->drained;
		waiting = backlog->offered - backlog->_drained_copy;
	}
	if (verdict == NEIGHBORS_OSPF && (waiting > OSPF_PATIENCE || waiting >= most))
		return OUTCOME_OSPF_BACKLOG;
	/* The rest of the ring is kept for the OSPF of routers that are not neighbors yet. */
	if (!is_ospf && waiting >= most)
		return OUTCOME_OVERLOAD;
	if (bpf_redirect_map(&sockets, queue, XDP_PASS) != XDP_REDIRECT)
		return OUTCOME_NO_SOCKET;
	if (stripped) {
		/* A worker sees only the frame. */
		struct macs macs;

		if (bpf_xdp_load_bytes(ctx, 0, &macs, sizeof(macs)) || !set_link_header(ctx, 0, &macs, stripped, TAG, 0))
			return OUTCOME_VLAN;
	}
	if (has_terms && !issue_ticket(ctx, state))
		return OUTCOME_KERNEL_PATH;
	backlog->offered++;
	return GO_ON;
}

/* With GO_ON a worker has the frame, and counts its outcome. */
__noinline int count_delivered(__u32 which, __u32 interface, int verdict, __u32 amount)
{
	struct count_page *first = first_page(which);
	struct counts *in = first ? counts_of(first, interface, which) : 0;
	__u64 outcome = within(verdict, 256);

	if (!in)
		return 0;
	in->delivered += amount;
	if (outcome == GO_ON)
		return 0;
	/* Else the compiler checks a copy, and Linux 6.1 does not learn the bound. */
	barrier_var(outcome);
	if (outcome < OUTCOMES)
		in->outcomes[outcome] += amount;
	return 0;
}

/* For a frame that the program does not forward. */
__noinline int deliver(struct xdp_md *ctx, struct state *state, int verdict)
{
	if (!state)
		return XDP_PASS;
	const __u32 length = bpf_xdp_get_buff_len(ctx) + (state->in.stripped ? TAG : 0);

	if (verdict >= TO_WORKER)
		verdict = offer_to_worker(ctx, state, verdict);
	count_delivered(OF_PACKETS, state->in.interface, verdict, 1);
	count_delivered(OF_BYTES, state->in.interface, verdict, length);
	if (verdict == GO_ON)
		return XDP_REDIRECT;

	const bool is_dropped = verdict == OUTCOME_OVERLOAD || verdict == OUTCOME_BLOCKED;
	const __u32 class = is_ruled_out(verdict) ? DENIED_CLASS : is_dropped ? FATE_DROPPED : FATE_KERNEL;
	if (capture.classes)
		copy_for_capture(ctx, state, verdict, class);
	/* What the kernel gets is sampled there. */
	if (class == FATE_KERNEL)
		return XDP_PASS;
	if (capture.sampling)
		sample(ctx, state, verdict);
	return XDP_DROP;
}

/* The lengths are those of the frame as it came, and as it leaves. */
static __always_inline void count_forwarded(struct count_page *first, __u32 ingress, __u32 egress, __u32 came, __u32 leaves)
{
	struct counts *in = counts_of(first, ingress, OF_PACKETS);
	if (in) {
		in->outcomes[OUTCOME_FORWARDED]++;
		in->forwarded_bytes += came;
	}

	struct counts *out = counts_of(first, egress, OF_PACKETS);
	if (out) {
		out->transmitted++;
		out->transmitted_bytes += leaves;
	}
	*(__u32 *)first->_last_lengths = came | leaves << 16;
}

/* For a packet that has passed every stage. */
__noinline int redirect(struct xdp_md *ctx, struct state *state)
{
	const struct port_state *port = port_in(own_slot());
	struct count_page *first = HAS(FORWARDING) && state ? first_counts() : 0;

	if (!first)
		return XDP_PASS;
	count_forwarded(first, state->in.interface, state->entry.interface,
			ETHERNET + (state->in.stripped ? TAG : 0) + state->in.tag_bytes + state->length + state->padding,
			ETHERNET + state->out.tag_bytes + wrapping_bytes(state) + state->length);
	if (port->generic)
		first->_last_generic = own_slot();
	/* Before the rewrite, so that it shows the frame as it arrived. */
	if (capture.classes)
		copy_for_capture(ctx, state, OUTCOME_FORWARDED, FATE_FORWARDED);
	if (capture.sampling)
		sample(ctx, state, OUTCOME_FORWARDED);
	return rewrite(ctx, state, port) ? bpf_redirect(port_in(state->out.slot)->ifindex, 0) : XDP_ABORTED;
}
