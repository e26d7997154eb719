/*
 * What conntrack and the proof have lately said of each flow. Conntrack is the only state: a lease ends by itself, and
 * with the proof that it rests on.
 *
 * A flow can have its lease in either of two neighboring slots. One that finds both in use asks conntrack for each packet.
 */
#pragma once

#include "lib/flow.h"
#include "lib/state.h"
#include "lib/tuple.h"
#include "tables/firewall.h"
#include "tables/routes.h"

/* A lease lasts for this part of a second. */
#define LEASES_IN_A_SECOND 20
/* A TCP connection is taken up after so many packets in one direction. */
#define TCP_PATIENCE 32

/* One cache line for IPv4, and two for IPv6. */
struct lease {
	/* It is odd while the lease is being written. */
	__u32 sequence;
	__u32 generation;
	/* In ticks. */
	__u64 end;
	__u32 node;
	__u32 masquerade;
	__u16 interface;
	__u8 protocol;
	__u8 flags;
	/* The outcome with which its packets go to the kernel, or zero. */
	__u8 objection;
	/* Those of a TCP connection that is still strict. Such a lease has ended from the start. */
	__u8 packets;
	/* The tuple as it comes, and as it leaves. */
	__u32 tuples[];
};

ARRAY(ipv4_leases, BPF_MAP_TYPE_ARRAY, 64);
ARRAY(ipv6_leases, BPF_MAP_TYPE_ARRAY, 128);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} pleas SEC(".maps");

static __always_inline __u32 first_slot(const __u32 *tuple, __u8 protocol, const bool is_ipv6)
{
	__u64 hash = firewall.seed;

	EACH_WORD(pair, address_words(is_ipv6))
		hash = mix(hash ^ (tuple[2 * pair] | (__u64)tuple[2 * pair + 1] << 32));
	return mix(hash ^ ((__u64)tuple[ports_word(is_ipv6)] << 8 | protocol)) >> 32 & ((LEASES >> is_ipv6) - 1);
}

static __always_inline struct lease *lease_in(__u32 slot, const bool is_ipv6)
{
	struct lease *lease = is_ipv6 ? element(&ipv6_leases, slot) : element(&ipv4_leases, slot);

	/* The kernel inlines only a call on one map. */
	barrier_var(lease);
	return lease;
}

static __always_inline bool is_lease_of(const struct lease *lease, const __u32 *tuple, __u8 protocol, const bool is_ipv6)
{
	__u32 difference = lease->protocol ^ protocol;

	EACH_TUPLE_WORD(word, is_ipv6)
		difference |= lease->tuples[word] ^ tuple[word];
	return !difference;
}

static __always_inline bool is_running(const struct lease *lease, __u32 generation, __u64 now)
{
	return lease->end > now && lease->generation == generation;
}

static __always_inline __u32 sequence_of(const struct lease *lease)
{
	barrier();
	const __u32 sequence = *(const volatile __u32 *)&lease->sequence;
	barrier();
	return sequence;
}

/* Fills in the state's permit, which has the generation already, and its objection. Returns whether there is a lease. */
static __always_inline bool read_lease(const __u32 *tuple, __u8 protocol, struct state *state, const bool is_ipv6)
{
	const __u32 slot = first_slot(tuple, protocol, is_ipv6);
	const struct lease *lease = lease_in(slot, is_ipv6);
	struct permit *permit = &state->permit;

	if (!lease)
		return false;
	/* Most packets keep their destination, and then wait for the lease and for the route at once. */
	touch(lease);
	if (HAS(FORWARDING) && !is_ipv6)
		expect_ipv4_lookup(tuple[DESTINATION]);
	if (!is_lease_of(lease, tuple, protocol, is_ipv6))
		lease = lease_in(slot ^ 1, is_ipv6);
	if (!lease)
		return false;

	const __u32 sequence = sequence_of(lease);
	if (!is_lease_of(lease, tuple, protocol, is_ipv6) || !is_running(lease, permit->generation, bpf_jiffies64()))
		return false;
	if (!lease->objection && lease->interface != state->in.interface)
		return false;
	state->objection = lease->objection;
	permit->flags = lease->flags;
	permit->node = lease->node;
	permit->masquerade = lease->masquerade;
	copy_tuple(permit->translated, lease->tuples + ports_word(is_ipv6) + 1, is_ipv6);
	return !(sequence & 1) && sequence == sequence_of(lease);
}

static __always_inline int write_lease_of_family(const __u32 *tuple, const struct state *state, __u8 protocol, bool only_counts, const bool is_ipv6)
{
	const struct permit *permit = &state->permit;
	const __u32 slot = first_slot(tuple, protocol, is_ipv6);
	const __u64 now = bpf_jiffies64();
	struct lease *lease = lease_in(slot, is_ipv6);

	if (lease && !is_lease_of(lease, tuple, protocol, is_ipv6)) {
		struct lease *other = lease_in(slot ^ 1, is_ipv6);

		if (other && (is_lease_of(other, tuple, protocol, is_ipv6) || other->end < lease->end))
			lease = other;
	}
	if (!lease)
		return 0;

	const __u32 sequence = sequence_of(lease) & ~1;
	const bool is_own = is_lease_of(lease, tuple, protocol, is_ipv6);
	/* A FIN that has passed on another CPU may not have reached conntrack yet. */
	if (is_running(lease, permit->generation, now) && (!is_own || lease->objection == OUTCOME_NO_FLOW))
		return 0;
	if (__sync_val_compare_and_swap(&lease->sequence, sequence, sequence + 1) != sequence)
		return 0;

	const __u8 packets = only_counts ? 1 + is_own * lease->packets : 0;
	lease->generation = permit->generation;
	lease->end = only_counts ? now : now + firewall.ticks / LEASES_IN_A_SECOND;
	lease->node = permit->node;
	lease->masquerade = permit->masquerade;
	lease->interface = state->in.interface;
	lease->protocol = protocol;
	lease->flags = permit->flags;
	lease->objection = state->objection;
	lease->packets = packets % TCP_PATIENCE;
	copy_tuple(lease->tuples, tuple, is_ipv6);
	copy_tuple(lease->tuples + ports_word(is_ipv6) + 1, permit->translated, is_ipv6);
	barrier();
	*(volatile __u32 *)&lease->sequence = sequence + 2;
	return packets;
}

/* Keeps the state's permit and objection for the tuple that the facts start with. Or it counts a packet, and returns the count. */
__noinline int write_lease(const struct facts *facts, const struct state *state, __u32 only_counts)
{
	if (!HAS(FLOWS) || !facts || !state)
		return 0;
	return BY_FAMILY(state, write_lease_of_family, facts->words, state, state->key.protocol, only_counts);
}
