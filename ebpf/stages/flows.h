/* Letting the packets of established flows skip a stateful firewall. docs/firewalls.md says what that rests on. */
#pragma once

#include "stages/classify.h"
#include "tables/conntrack.h"
#include "tables/detours.h"
#include "tables/leases.h"

enum { FIN = 0x01, RESET = 0x04, PUSH = 0x08, ACK = 0x10, CONGESTION_FLAGS = 0xc0 };

enum errand { NO_ERRAND, ASK_CONNTRACK, END_LEASES };

/* Finds the lease of a packet, or says what is to be done without one. */
static __always_inline enum errand lease_of_family(struct xdp_md *ctx, struct state *state, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	const struct udp *udp = payload_of(&packet);
	const struct tcp *tcp = payload_of(&packet);

	state->objection = OUTCOME_NO_FLOW;
	if (!HOLDS(&packet, udp) || !has_ip_header(&packet) || !HOLDS(&packet, packet.ethernet) || !is_for_us(&packet, state))
		return NO_ERRAND;

	/* After the check that `read_key` repeats, the verifier would not allow this read. */
	__u32 udp_length = bpf_ntohs(udp->length);
	barrier_var(udp_length);
	read_key(&packet, &state->key);

	const __u8 protocol = state->key.protocol;
	const __s32 length = total_length(&packet) - fixed_length(&packet);
	if (state->key.fragment || (!is_ipv6 && packet.ip->version_and_length != WITHOUT_OPTIONS))
		return NO_ERRAND;
	if (protocol == TCP) {
		if (!HOLDS(&packet, tcp) || tcp->offset >> 4 < SHORTEST_TCP_HEADER / 4 || (tcp->offset >> 4) * 4 > length)
			return NO_ERRAND;
		if ((tcp->flags & ~(PUSH | CONGESTION_FLAGS)) != ACK)
			return tcp->flags & (FIN | RESET) ? END_LEASES : NO_ERRAND;
	} else if (protocol != UDP || udp_length != length || length < SHORTEST_HEADER) {
		return NO_ERRAND;
	}
	return read_lease(tuple_of(&packet), protocol, state, is_ipv6) ? NO_ERRAND : ASK_CONNTRACK;
}

__noinline int find_lease(struct xdp_md *ctx, struct state *state)
{
	return HAS(FLOWS) && state ? BY_FAMILY(state, lease_of_family, ctx, state) : NO_ERRAND;
}

static __always_inline int obstacle_of_family(const struct facts *facts, const struct state *state, const bool is_ipv6)
{
	const __u32 words = address_words(is_ipv6), *seen = facts->words, *translated = facts->words + TRANSLATED_WORD;
	const __u32 *destination = translated + words;

	if (is_local(destination, is_ipv6) || (is_ipv6 ? is_special(destination) : is_multicast(*destination)))
		return OUTCOME_LOCAL;
	if (!detours.is_used[is_ipv6])
		return 0;
	/* IPsec and `ip rule` go by the addresses before, between or after the two translations. */
#pragma nounroll
	for (int stage = 0; stage < 3; stage++)
		if (is_detoured(stage == 2 ? translated : seen, stage ? destination : seen + words, is_ipv6, state->in.interface, OF_TRANSIT))
			return OUTCOME_KERNEL_PATH;
	return 0;
}

/* Why the kernel must see a flow whatever the firewall says, or zero. */
__noinline int obstacle_of(const struct facts *facts, const struct state *state)
{
	return HAS(FLOWS) && facts && state ? BY_FAMILY(state, obstacle_of_family, facts, state) : OUTCOME_KERNEL_PATH;
}

/* For a flow that conntrack allows to be fast. Returns why it is not all the same, or zero. */
static __always_inline int judge_flow(struct facts *facts, struct state *state, const bool is_ipv6)
{
	struct permit *permit = &state->permit;

	copy_tuple(facts->words + TRANSLATED_WORD, permit->translated, is_ipv6);
	facts->words[KIND_WORD] = bpf_htonl(state->key.protocol << 16);
	permit->flags |= differs_on(facts->words, permit->translated, SOURCE, is_ipv6) * PERMIT_NEW_SOURCE |
			 differs_on(facts->words, permit->translated, DESTINATION, is_ipv6) * PERMIT_NEW_DESTINATION;
	if (permit->flags & (PERMIT_NEW_SOURCE | PERMIT_NEW_DESTINATION) && !firewall.proofs[is_ipv6].translates)
		return OUTCOME_SLOW_FLOW;
	permit->flags |= PERMIT_FLOW;

	const int obstacle = obstacle_of(facts, state);
	return obstacle ? obstacle : judge(facts, state->in.interface, is_ipv6, permit) ? 0 : OUTCOME_KERNEL_PATH;
}

static __always_inline void plead(const struct facts *facts, const bool is_ipv6)
{
	struct plea *plea = bpf_ringbuf_reserve(&pleas, sizeof(*plea), 0);

	if (plea) {
		plea->is_ipv6 = is_ipv6;
		copy_tuple(plea->tuple, facts->words, is_ipv6);
		bpf_ringbuf_submit(plea, 0);
	}
}

static __always_inline int consult_for_family(struct xdp_md *ctx, struct state *state, struct facts *facts, enum errand errand, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);
	struct permit *permit = &state->permit;

	state->objection = OUTCOME_NO_FLOW;
	permit->masquerade = 0;
	if (!has_ip_header(&packet) || !HOLDS(&packet, (struct ports *)payload_of(&packet)))
		return 0;
	copy_tuple(facts->words, tuple_of(&packet), is_ipv6);

	struct nf_conn *entry = find_entry(ctx, facts, state->key.protocol, is_ipv6, permit);
	if (!entry)
		return 0;
	if (errand == END_LEASES) {
		const bool may_have_leases = has_skipped_kernel(entry);

		bpf_ct_release(entry);
		/* Conntrack must see the rest of the close in both directions. */
		if (may_have_leases) {
			write_lease(facts, state, false);
			invert_tuple(facts->words, permit->translated, is_ipv6);
			write_lease(facts, state, false);
		}
		return 0;
	}

	enum entry_kind kind = read_entry(entry, state->key.protocol, facts, permit);
	/* This lasts until the next proof, as a second commit would turn the cursor back. */
	if (cursor_of(entry) != firewall.proofs[is_ipv6].cursor) {
		firewall.outdated = permit->generation;
		kind = ENTRY_NOT_YET;
	}
	if (kind != ENTRY_NOT_YET)
		state->objection = kind == ENTRY_SLOW ? OUTCOME_SLOW_FLOW : judge_flow(facts, state, is_ipv6);
	if (kind == ENTRY_FAST && !state->objection)
		renew(entry, state->key.protocol, firewall.ticks);
	bpf_ct_release(entry);
	if (kind == ENTRY_NOT_YET)
		return 0;

	const bool is_waiting = kind == ENTRY_STRICT && !state->objection;
	if (is_waiting)
		state->objection = OUTCOME_NO_FLOW;
	if (write_lease(facts, state, is_waiting) == TCP_PATIENCE)
		plead(facts, is_ipv6);
	return 0;
}

/* Fills in the state's permit and its objection, and keeps them as a lease. */
__noinline int consult_conntrack(struct xdp_md *ctx, struct state *state, __u32 errand)
{
	struct facts facts = {};

	return HAS(FLOWS) && state ? BY_FAMILY(state, consult_for_family, ctx, state, &facts, errand) : 0;
}

static __always_inline void follow_flow(struct xdp_md *ctx, struct state *state)
{
	const int errand = find_lease(ctx, state);

	if (errand != NO_ERRAND)
		consult_conntrack(ctx, state, errand);
}
