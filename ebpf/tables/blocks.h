/* The prefixes that the operator has blocked. */
#pragma once

#include "lib/headers.h"

TABLE(struct block_table, blocks);

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(key_size, sizeof(struct block_key));
	__uint(value_size, sizeof(struct block_hits));
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} blocked_prefixes SEC(".maps");

/* Zero for an address that surely is not, by its first word. */
static __always_inline __u64 may_be_blocked(__be32 start, bool is_ipv6)
{
	const __u32 place = bpf_ntohl(start) >> (32 - BLOCK_BITS);

	return blocks.near[is_ipv6][place / 64] >> place % 64 & 1;
}

/* That of the longest block which holds the address, if any does. */
static __always_inline struct block_hits *hits_of_block(const __be32 *address, const bool is_ipv6)
{
	const __u32 words = is_ipv6 ? 4 : 1;
	struct block_key key __attribute__((aligned(8))) = { .bits = 32 + 32 * words, .is_ipv6 = is_ipv6 };

	for (__u32 word = 0; word < words; word++)
		((__be32 *)key.address)[word] = address[word];
	return may_be_blocked(*address, is_ipv6) ? bpf_map_lookup_elem(&blocked_prefixes, &key) : 0;
}
