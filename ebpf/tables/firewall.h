/* The proofs about the operator's firewall. src/firewall/facts.rs follows them in the same way. */
#pragma once

#include "lib/base.h"

TABLE(struct firewall_table, firewall);
ARRAY(branch_pages, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);

static __always_inline const struct branch *branch_at(__u64 node)
{
	__u64 offset = node * sizeof(struct branch);
	void *map = element(&branch_pages, offset / PAGE_BYTES);
	const void *page = map ? element(map, 0) : 0;

	barrier_var(offset);
	return page ? page + (offset & (PAGE_BYTES - sizeof(struct branch))) : 0;
}

/* Goes from a node to a leaf, or to the first branch that asks for the egress. Not static, so that the verifier walks its loop once. */
__noinline __u32 follow_facts(const struct facts *facts, __u32 node)
{
#pragma nounroll
	for (int step = 0; facts && step < MOST_BRANCHES; step++) {
		const struct branch *branch = node > NODE_FAST ? branch_at(node) : 0;
		if (!branch)
			return node == NODE_FAST ? NODE_FAST : NODE_SLOW;

		__u64 word = branch->word;
		barrier_var(word);
		if (word >= EGRESS_WORD)
			return node;
		node = branch->next[within(bpf_ntohl(facts->words[word]) << branch->shift >= branch->least, 2)];
	}
	return NODE_SLOW;
}

/* Goes on from there, with the place of the egress. */
__noinline int allows_egress(__u32 node, __u32 place)
{
	enum { MOST_HALVINGS_OF_INTERFACES = 16 };

#pragma nounroll
	for (int step = 0; step < MOST_HALVINGS_OF_INTERFACES && node > NODE_FAST; step++) {
		const struct branch *branch = branch_at(node);

		node = branch ? branch->next[within(place >= branch->least, 2)] : NODE_SLOW;
	}
	return node == NODE_FAST && place != NO_PLACE;
}

static __always_inline __u32 place_of(__u32 interface)
{
	return firewall.places[within(interface, INTERFACES)];
}

static __always_inline enum passage passage_of(bool is_ipv6)
{
	return *(const volatile __u8 *)&firewall.passages[is_ipv6];
}

/* Gives a permit the proof's answer for the facts, which lack only the ingress. Returns false if that is the kernel. */
static __always_inline bool judge(struct facts *facts, __u32 interface, bool is_ipv6, struct permit *permit)
{
	const struct family_proof *proof = &firewall.proofs[is_ipv6];
	const __u32 place = place_of(interface);

	facts->words[INGRESS_WORD] = bpf_htonl(place);
	permit->node = proof->root > NODE_FAST ? follow_facts(facts, proof->root) : proof->root;
	permit->flags |= proof->flags;
	if (permit->node != NODE_FAST || permit->masquerade || permit->flags & PERMIT_ONE_PATH)
		permit->flags |= PERMIT_BY_EGRESS;
	return permit->node != NODE_SLOW && place != NO_PLACE;
}
