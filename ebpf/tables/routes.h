/* The in-driver engine's copy of the FIB. */
#pragma once

#include "lib/headers.h"

/* Each step of a lookup takes at least one byte of the address. */
#define IPV6_BYTES 16

struct spread {
	__u8 buckets[FLOW_BUCKETS];
	struct entry members[MEMBERS];
};

TABLE(struct route_table, routes);
ARRAY(pages, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);

/* The page that holds the byte at `offset` in the paged space. */
static __always_inline const void *page_of(__u64 offset)
{
	void *map = element(&pages, offset / PAGE_BYTES);

	return map ? element(map, 0) : 0;
}

/* The object that starts `offset` bytes into the paged space. Its size is a power of two, and divides the offset. */
static __always_inline const void *in_page(const void *page, __u64 offset, __u64 size)
{
	barrier_var(offset);
	return page + (offset & (PAGE_BYTES - size));
}

static __always_inline const void *paged(__u64 offset, __u64 size)
{
	const void *page = page_of(offset);

	return page ? in_page(page, offset, size) : 0;
}

static __always_inline const void *in_bank(__u64 bank, __u64 part, __u64 index, __u64 size)
{
	return paged(BANKS_AT + bank * BANK_BYTES + part + index * size, size);
}

/* Of an address's slot among those of the middle chunks, or -1. */
static __always_inline __s64 middle_place(__u64 table, __u64 bank, __u32 address)
{
	const __u64 high = within(address >> 16, 1 << 16);
	const __u16 *root = &routes.roots[bank].ipv4[high];

	if (table)
		root = paged(table * SPACE_BYTES + BANKS_AT + bank * BANK_BYTES + high * 2, 2);
	return root ? (__s64)*root << 8 | (address >> 8 & 0xff) : -1;
}

static __always_inline void expect_ipv4_lookup(__be32 on_the_wire)
{
	const __u8 *slot = paged(SHORT_MIDDLES_AT + middle_place(0, within(routes.banks.generation, 2), bpf_ntohl(on_the_wire)), 1);

	if (slot)
		touch(slot);
}

/* `table` is a place among the routing tables. */
static __always_inline __s64 ipv4_leaf_of(__u64 table, __u64 bank, __be32 on_the_wire)
{
	const __u32 address = bpf_ntohl(on_the_wire);
	const __u64 space = table * SPACE_BYTES;
	const __s64 place = middle_place(table, bank, address);
	const __u8 *short_slot = place < 0 ? 0 : paged(space + SHORT_MIDDLES_AT + place, 1);

	if (!short_slot)
		return -1;
	__u64 leaf = *short_slot;
	if (leaf != LONG_SLOT)
		return leaf;
	const __u16 *slot = paged(space + MIDDLES_AT + place * 2, 2);
	if (!slot)
		return -1;
	leaf = *slot;
	if (!(leaf & TAIL))
		return within(leaf, GROUPS);
	slot = paged(space + TAILS_AT + (leaf & ~TAIL) * CHUNK_BYTES + (address & 0xff) * 2, 2);
	return slot ? within(*slot, GROUPS) : -1;
}

static __always_inline __u32 count_ones(__u32 bits)
{
	bits -= bits >> 1 & 0x55555555;
	bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f) * 0x01010101 >> 24;
}

/* src/fib/ipv6/trie.rs describes the nodes. Not static, so that the verifier walks its loop once. */
__noinline int ipv6_leaf_of(__u64 space, __u64 slot, __u64 first_half, __u64 second_half)
{
	const __u64 line_bytes = LINE_WORDS * sizeof(__u64);
	__u32 leaf = (__u16)slot;

#pragma nounroll
	for (int step = 0; step < IPV6_BYTES && slot >> LINE_SHIFT; step++) {
		__u64 offset = (slot >> LINE_SHIFT & (LINES - 1)) * line_bytes;
		const void *page = page_of(space + IPV6_AT + offset);
		if (!page)
			return -1;

		const __u64 *node = in_page(page, offset, line_bytes);
		/* Most nodes have their slots in the next line. */
		touch(in_page(page, offset + line_bytes, line_bytes));
		if (slot >> SHORTCUT_SHIFT) {
			slot = ((first_half & node[2]) ^ node[0]) | ((second_half & node[3]) ^ node[1]) ? 0 : node[4];
		} else {
			__u64 depth = slot >> DEPTH_SHIFT, byte = (depth & 8 ? second_half : first_half) >> (depth & 7) * 8 & 0xff;
			__u64 group = node[within(byte / 32, LINE_WORDS)];
			__u64 index = (group >> 32) + count_ones(group << (31 - byte % 32));

			slot = *(const __u64 *)in_page(page, index * sizeof(__u64), sizeof(__u64));
		}
		if ((__u16)slot)
			leaf = (__u16)slot;
	}
	return slot >> LINE_SHIFT ? -1 : leaf;
}

static __always_inline __u64 tag_of(__u64 first_half, __u64 depth)
{
	return (first_half & ((1ull << 8 * depth) - 1)) | depth << TAG_DEPTH_SHIFT;
}

/* The slot that the deepest node of the index has for an address, or zero. src/fib/ipv6/index.rs describes the lines. */
__noinline __u64 indexed_slot(__u64 table, __u64 bank, __u64 first_half)
{
	const struct ipv6_root *roots = &routes.roots[within(bank, 2)].ipv6[within(table, TABLES)];
	const __u64 space = table * SPACE_BYTES, start = space + INDEXES_AT + bank * INDEX_BYTES;
	const __u16 *seeds = roots->index_lines ? page_of(start) : 0;
	const struct index_line *lines[INDEXED_DEPTHS];

	if (!seeds)
		return 0;
#pragma unroll
	for (int level = INDEXED_DEPTHS - 1; level >= 0; level--) {
		__u64 hash = (tag_of(first_half, FIRST_INDEXED + level) ^ roots->index_secret) * MULTIPLIER;

		hash ^= hash >> 32;
		__u32 seed = seeds[within(hash >> 48 & roots->index_mask, 1 << 16)];
		__u64 place = (__u64)((__u32)hash * (2 * seed + 1)) * roots->index_lines >> 32;

		lines[level] = paged(start + PAGE_BYTES + place * sizeof(struct index_line), sizeof(struct index_line));
		if (!lines[level])
			return 0;
		touch(lines[level]);
	}
#pragma unroll
	for (int level = INDEXED_DEPTHS - 1; level >= 0; level--) {
		const struct index_line *line = lines[level];

		if ((line->head ^ tag_of(first_half, FIRST_INDEXED + level)) << (64 - TAG_BITS))
			continue;

		__u64 byte = first_half >> 8 * (FIRST_INDEXED + level) & 0xff, word = within(byte / 64, 4);
		__u64 run = within(line->earlier[word] + count_long_ones(line->starts[word] << (63 - byte % 64)) - 1, 256);
		__u64 slot = run < INLINE_LEAVES ? line->leaves[run] : READ_SLOT;

		if (slot == READ_SLOT) {
			const __u64 *own = paged(space + IPV6_AT + (((line->head >> TAG_BITS) + 1) * LINE_WORDS + run) * sizeof(slot), sizeof(slot));

			if (!own)
				return 0;
			slot = *own;
		}
		if (slot)
			return slot;
	}
	return 0;
}

/* The group that an address leads to in a table, or -1 if a page is missing. */
static __always_inline __s64 leaf_in(__u64 table, __u64 bank, const __be32 *address, bool is_ipv6)
{
	if (!is_ipv6)
		return ipv4_leaf_of(table, bank, *address);
	const __u64 *halves = (const void *)address, space = table * SPACE_BYTES;
	__u64 slot = indexed_slot(table, bank, halves[0]);
	int leaf = slot >> LINE_SHIFT ? ipv6_leaf_of(space, slot, halves[0], halves[1]) : (__u16)slot;

	if (!leaf)
		leaf = ipv6_leaf_of(space, routes.roots[bank].ipv6[within(table, TABLES)].slot, halves[0], halves[1]);
	return leaf < 0 ? -1 : (__s64)within(leaf, GROUPS);
}

static __always_inline const struct entry *entry_at(__u64 bank, __u64 index)
{
	return in_bank(bank, ENTRIES_AT, index, sizeof(struct entry));
}

/* An entry whose action is to spread has the index of its set of paths in place of its MAC addresses. */
static __always_inline const struct spread *spread_of(__u64 bank, const struct entry *entry)
{
	__u64 index = *(const __u16 *)entry->macs;

	return index < SPREADS ? in_bank(bank, SPREADS_AT, index, SPREAD_BYTES) : 0;
}

static __always_inline const struct sources *sources_at(__u64 bank, __u64 leaf)
{
	return in_bank(bank, SOURCES_AT, leaf, sizeof(struct sources));
}

/* By words. The compiler would copy it by bytes, as it does not know how it is aligned. */
static __always_inline void copy_entry(struct entry *to, const struct entry *from)
{
	((__u64 *)to)[0] = ((const __u64 *)from)[0];
	((__u64 *)to)[1] = ((const __u64 *)from)[1];
}
