/* Judging an IPv4 packet by a filter that has tries. src/filter/tries.rs describes them. */
#pragma once

#include "tables/filters.h"

#define WINDOW_BYTES (WINDOW_LINES * FILTER_LINE_BYTES)
/* Enough for the most rules that a filter may have. */
#define MOST_BLOCKS 32
/* From a leaf to its row. */
#define LEAF_BYTES 8

/* The object of this size at a byte of the window. */
#define IN_WINDOW(kind, at) ((kind *)(window + masked(at, WINDOW_BYTES - sizeof(kind))))

static __always_inline __u64 masked(__u64 value, __u64 mask)
{
	barrier_var(value);
	return value & mask;
}

/* One level of a trie, which takes these bits of the value. */
static __always_inline __u64 descend(void *window, __u64 slot, __u64 value, __u32 shift)
{
	return *IN_WINDOW(const __u32, ((slot >> NODE_SHIFT) + (value >> shift & slot & 0xff)) * sizeof(__u32));
}

/* The byte at which a value's row starts. */
static __always_inline __u64 row_by_trie(void *window, __u64 slot, __u64 value, const int bits)
{
#pragma unroll
	for (int shift = bits - 8; shift >= 0; shift -= bits == 32 && shift <= 16 ? NARROW_STRIDE : 8)
		slot = descend(window, slot, value, shift);
	return (slot >> NODE_SHIFT) * sizeof(__u32) + LEAF_BYTES;
}

struct block {
	__u64 words[BLOCK_WORDS];
};

static __always_inline int count_hit(void *window, __u32 base, const struct filter_header *header, __u32 rule, __u32 length)
{
	const __u32 first = base + header->lines + bpf_get_smp_processor_id() * header->count_lines;
	struct hits *hits = IN_WINDOW(struct hits, first * FILTER_LINE_BYTES + rule * sizeof(*hits));

	hits->packets++;
	hits->bytes += ETHERNET + length;
	return *IN_WINDOW(const __u32, base * FILTER_LINE_BYTES + (header->rulings + rule) * sizeof(__u32));
}

/* As `decide`, but `values` are those of the packet's fields, and it counts the hit. It is -1 if the filter has no tries. */
__noinline int decide_by_tries(__u32 filter, const struct rows *values, __u32 length)
{
	const __u32 base = base_of(filter);
	void *window = HAS(FILTERS) && values && base < WINDOW_LINES ? first_window_of(filter) : 0;
	if (!window)
		return -1;

	const struct filter_tries *tries = IN_WINDOW(const struct filter_tries, (base - 1) * FILTER_LINE_BYTES);
	if (!tries->roots[0])
		return -1;

	const struct filter_header *header = (const void *)IN_WINDOW(const struct block, (base + 1) * FILTER_LINE_BYTES) - FILTER_LINE_BYTES;
	const __u32 mask = IN_WINDOW(const struct search, base * FILTER_LINE_BYTES + 2 * sizeof(struct search))->mask;
	__u64 rows[FIELDS], block = unknown_zero(header);

#pragma unroll
	for (int field = 0; field < FIELDS; field++)
		rows[field] = row_by_trie(window, tries->roots[field], values->starts[field] & (field == 2 ? mask : ~0u),
					  field < 2 ? 32 : field < 4 ? 24 : 16);
	/* Nothing but the block outlives a round, or Linux 6.1 would verify each round once for every earlier one. */
#pragma nounroll
	for (int step = 0; step < MOST_BLOCKS; step++, block++) {
		const struct block *blocks[FIELDS];
		__u64 candidates = -1;

#pragma unroll
		for (int field = 0; field < FIELDS; field++)
			candidates &= *IN_WINDOW(const __u8, rows[field] + block);
		if (!candidates)
			continue;

		const __u64 place = header->summary_words * sizeof(__u64) + block * sizeof(__u32);
#pragma unroll
		for (int field = 0; field < FIELDS; field++)
			blocks[field] = IN_WINDOW(const struct block, *IN_WINDOW(const __u32, rows[field] + place));
#pragma unroll
		for (int at = 0; at < BLOCK_WORDS; at++) {
			const __u64 common = blocks[0]->words[at] & blocks[1]->words[at] & blocks[2]->words[at] & blocks[3]->words[at] & blocks[4]->words[at];

			if (common)
				return count_hit(window, base, header, (block * BLOCK_WORDS + at) * 64 + lowest_bit(common), length);
		}
	}
	return -1;
}
