/* The packets that the kernel must see. src/kernel_path/classes.rs explains the classes. */
#pragma once

#include "lib/headers.h"

enum detour_kind { OF_TRANSIT, OF_OSPF };

TABLE(struct detour_table, detours);

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(key_size, sizeof(struct detour_key));
	__uint(value_size, 8);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} detour_prefixes SEC(".maps");

static __always_inline __u64 classes_of(__u32 bank, const __be32 *address, bool is_ipv6, enum side side)
{
	const __u32 words = is_ipv6 ? 4 : 1;
	struct detour_key key __attribute__((aligned(8))) = { .bits = 32 + 32 * words, .bank_and_side = 4 * is_ipv6 + 2 * bank + side };

	for (__u32 word = 0; word < words; word++)
		((__be32 *)key.address)[word] = address[word];
	const __u64 *classes = bpf_map_lookup_elem(&detour_prefixes, &key);
	return classes ? *classes : 0;
}

/* Those of the classes that have a prefix near each of two IPv4 addresses. */
static __always_inline __u64 near_classes(__u64 bank, __be32 source, __be32 destination)
{
	return detours.near[bank][SOURCE][bpf_ntohl(source) >> (32 - NEAR_BITS)] &
	       detours.near[bank][DESTINATION][bpf_ntohl(destination) >> (32 - NEAR_BITS)];
}

/* False for an IPv4 transit packet that surely is not. */
static __always_inline bool may_be_detoured(__be32 source, __be32 destination, __u32 interface)
{
	const __u64 generation = begin_reading(&detours.banks), bank = within(generation, 2);

	return detours.classes[within(interface, INTERFACES)][bank][false][OF_TRANSIT] & near_classes(bank, source, destination) ||
	       is_torn(&detours.banks, generation);
}

static __always_inline bool is_detoured(const __be32 *source, const __be32 *destination, bool is_ipv6, __u32 interface, enum detour_kind kind)
{
	__u64 generation = begin_reading(&detours.banks), bank = within(generation, 2);
	__u64 classes = detours.classes[within(interface, INTERFACES)][bank][is_ipv6][within(kind, 2)];

	if (classes && !is_ipv6)
		classes &= near_classes(bank, *source, *destination);
	if (classes)
		classes &= classes_of(bank, destination, is_ipv6, DESTINATION);
	if (classes)
		classes &= classes_of(bank, source, is_ipv6, SOURCE);
	/* If the bank was being rewritten, there is no telling. */
	return classes || is_torn(&detours.banks, generation);
}
