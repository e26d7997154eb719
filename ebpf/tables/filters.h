/* The compiled filters, and their hits. src/filter describes the tables. */
#pragma once

#include "lib/state.h"

/* Enough for the most rules and prefixes that a file may have. */
#define MOST_LEVELS 6
#define MOST_HALVINGS 24
/* A packet that needs more words of rules tried than this is left to a worker. */
#define MOST_CANDIDATES 40
#define LINE_LONGS (FILTER_LINE_BYTES / 8)

TABLE(struct banks, filtering);
/* By bank: the first window of its array, and the others. */
ARRAY(filters, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);
ARRAY(more_filters, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);

static __always_inline void *first_window_of(__u32 bank)
{
	void *map = element(&filters, bank & 1), *window = map ? element(map, 0) : 0;

	/* The compiler would make one call of this and the one below, and the kernel inlines only a call on one map. */
	barrier_var(window);
	return window;
}

/* A filter lies all in the first window, or all in the others. `filter` has its bank in the lowest bit, and its first line above. */
static __always_inline void *further_window_of(__u32 filter, __u32 line)
{
	void *map = element(&more_filters, filter & 1);

	return map ? element(map, line / WINDOW_LINES - 1) : 0;
}

/* Any line that is missing makes the whole answer unknown. */
#define LINE(kind, number)                                                                          \
	({                                                                                          \
		__u32 line = number;                                                                \
		void *window = (line ^ base) < WINDOW_LINES ? own : further_window_of(filter, line); \
		if (!window)                                                                        \
			return -1;                                                                  \
		(kind *)(window + within(line, WINDOW_LINES) * FILTER_LINE_BYTES);                  \
	})
#define WORD(place) LINE(const __u32, base + (__u32)(place) / FANOUT)[within(place, FANOUT)]
#define LONG(start, place) LINE(__u64, (start) + (place) / LINE_LONGS)[within(place, LINE_LONGS)]

/* One if the key is below the value. It has no branch, which would be mispredicted half the time. */
static __always_inline __u64 is_below(__u32 key, __u32 value)
{
	__u64 difference = (__u64)(key ^ 1u << 31) - value;

	barrier_var(difference);
	return difference >> 63;
}

/*
 * The functions below are not static, so that the verifier walks each once. So they cannot be handed the array. Each returns -1
 * if that has just been replaced. Linux 6.1 walks even a function that nothing calls, so each ends at once without the feature.
 */
#define OPEN(filter)                                                                             \
	if (!HAS(FILTERS))                                                                       \
		return -1;                                                                       \
	const __u32 base = filter >> 1;                                                          \
	void *own = base < WINDOW_LINES ? first_window_of(filter) : further_window_of(filter, base); \
	if (!own)                                                                                \
	return -1
/* For the fields in the header's second line. */
#define HEADER ((const struct filter_header *)(LINE(const void, base + 1) - FILTER_LINE_BYTES))

struct rows {
	__u32 starts[FIELDS];
};

/* Turns the value of each field, from this one on, into the start of its row. */
__noinline int search_fields(__u32 filter, struct rows *rows, __u32 first)
{
	OPEN(filter);
	if (!rows)
		return -1;
#pragma nounroll
	for (int field = FIELDS - 1; field >= 0 && field >= first; field--) {
		const struct search *search = LINE(const struct search, base + field / 4) + field % 4;
		__u32 node = 0, value = rows->starts[field] & search->mask;

#pragma nounroll
		for (int level = 0; level < MOST_LEVELS && level < search->size; level++) {
			const __u32 *keys = LINE(const __u32, base + search->line + node);
			__u64 place = 4 * (is_below(keys[3], value) + is_below(keys[7], value) + is_below(keys[11], value));

			keys += place;
			node = node * FANOUT + 1 + place + is_below(keys[0], value) + is_below(keys[1], value) + is_below(keys[2], value);
		}
		rows->starts[field] = WORD(search->rows + node);
	}
	return 0;
}

/* One if the first number minus the second and a borrow is negative. */
static __always_inline __u64 borrows(__u64 first, __u64 second, __u64 borrow)
{
	borrow = (~first & second) | (~(first ^ second) & (first - second - borrow));
	barrier_var(borrow);
	return borrow >> 63;
}

__noinline int search_ipv6(__u32 filter, __u32 side, __u64 high, __u64 low)
{
	OPEN(filter);
	const struct search *search = &HEADER->ipv6_searches[within(side, 2)];
	__u32 first = 0, count = search->size;

#pragma nounroll
	for (int step = 0; step < MOST_HALVINGS && count > 1; step++) {
		__u32 place = first + count / 2 - 1;
		const __u64 *last = LINE(const __u64, base + search->line + place / 4) + 2 * within(place, 4);

		first += count / 2 * borrows(last[1], high, borrows(last[0], low, 0));
		count -= count / 2;
	}
	return WORD(search->rows + first);
}

/* This CPU's hits of a rule. */
#define HITS(rule) LONG(base + header->lines + bpf_get_smp_processor_id() * (header->rules / LINE_LONGS + 1), rule)

/*
 * The number, from 1, of the first rule that all the rows allow, or zero if that denies. Counts its hit, or without rows
 * that of a malformed packet.
 */
__noinline int decide(__u32 filter, const struct rows *rows)
{
	OPEN(filter);
	const struct filter_header *header = HEADER;
	__u64 candidates = 0, common = 0;
	/* If the verifier knew where this starts, it would follow each value that this takes. */
	__u32 parts = header->_zero, word = 0;

#pragma nounroll
	for (int step = 0; rows && !common; step++) {
		if (step == MOST_CANDIDATES)
			return -1;
		if (!candidates) {
			candidates = -1;
#pragma nounroll
			for (int field = 0; field < FIELDS; field++)
				candidates &= LONG(base, rows->starts[field] / 2 + parts);
			parts++;
			continue;
		}
		word = (parts - 1) * 64 + lowest_bit(candidates);
		candidates &= candidates - 1;
		common = -1;
#pragma nounroll
		for (int field = 0; field < FIELDS; field++) {
			__u32 block = WORD(rows->starts[field] + 2 * header->summary_words + word / BLOCK_WORDS);

			common &= LINE(const __u64, base + block)[within(word, BLOCK_WORDS)];
		}
	}

	__u32 rule = rows ? word * 64 + lowest_bit(common) : header->rules;
	HITS(rule)++;
	return rows ? (rule + 1) & -(WORD(header->permits + rule / 32) >> rule % 32 & 1) : 0;
}

/* The filter that an interface has in a direction, as the functions above take it, or zero. It is -1 without the array. */
static __always_inline int filter_of(__u32 bank, __u32 interface, __u32 direction)
{
	const struct filter_binding *bindings = first_window_of(bank);
	if (!bindings)
		return -1;

	__u32 start = bindings[within(interface, INTERFACES)].lines[direction];
	return start ? start << 1 | bank : 0;
}

/* Takes back the hit that `decide` has counted for a rule. */
__noinline int take_back(__u32 filter, __u32 number)
{
	OPEN(filter);
	const struct filter_header *header = HEADER;

	HITS(number - 1)--;
	return 0;
}
