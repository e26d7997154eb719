/* The starts of frames, for sFlow, for `top --flows` and for the rules that log. See src/dataplane/observe/samples.rs. */
#pragma once

#include "stages/capture.h"
#include "tables/counts.h"

/* `rate` is zero for a packet that a `rule` logs. */
__noinline int copy_start(struct xdp_md *ctx, const struct state *state, __u32 outcome, __u32 rate, __u32 rule)
{
	struct sample_record *record = state ? bpf_ringbuf_reserve(&samples, sizeof(*record), 0) : 0;

	if (!record) {
		__sync_fetch_and_add(&capture.lost_samples, 1);
		return 0;
	}
	record->rate = rate;
	record->way = way_of(state, outcome);
	if (rule)
		record->way.rule = rule;
	__builtin_memcpy(record->next_hop, state->entry.macs, sizeof(record->next_hop));
	record->length = copy_frame(ctx, state, record->frame, SAMPLE_LENGTH);
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	return 0;
}

/* Counts a packet down, unless `sample` has something to do for it. */
static __always_inline bool passes_unsampled(struct count_page *first)
{
	if (first->_until_sample - 2 >= 2 * capture.sampling - 2)
		return false;
	first->_until_sample--;
	return true;
}

/* Random gaps keep the samples from falling in step with the traffic. Their mean is the rate. */
static __always_inline __u32 next_gap(__u32 rate)
{
	return 1 + bpf_get_prandom_u32() % (2 * rate - 1);
}

__noinline int sample(struct xdp_md *ctx, const struct state *state, __u32 outcome)
{
	struct count_page *first = first_counts();
	const __u32 rate = *(volatile __u32 *)&capture.sampling;

	if (!first || !rate)
		return 0;
	/* A gap that is out of bounds was for another rate. */
	const __u32 left = first->_until_sample - 1 < 2 * rate - 1 ? first->_until_sample : next_gap(rate);

	first->_until_sample = left == 1 ? next_gap(rate) : left - 1;
	return left == 1 ? copy_start(ctx, state, outcome, rate, 0) : 0;
}
