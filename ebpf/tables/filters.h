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
TABLE(struct clocks, clocks);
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

static __always_inline __u32 base_of(__u32 filter)
{
	return filter >> 1 & ~HAS_CLASSES;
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
#define BYTE(place) LINE(const __u8, base + (__u32)(place) / FILTER_LINE_BYTES)[within(place, FILTER_LINE_BYTES)]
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
	const __u32 base = base_of(filter);                                                      \
	void *own = base < WINDOW_LINES ? first_window_of(filter) : further_window_of(filter, base); \
	if (!own)                                                                                \
	return -1
/* For the fields in the header's second line. */
#define HEADER ((const struct filter_header *)(LINE(const void, base + 1) - FILTER_LINE_BYTES))

/* If the verifier knew where a loop's counter starts, or only its range, it would follow each value that it takes. */
static __always_inline __u32 unknown_zero(const struct filter_header *header)
{
	return header->lines - *(volatile const __u32 *)&header->lines;
}

struct rows {
	__u32 starts[FIELDS];
};

/* Adds the classes of a packet's length and TTL to the values of its fields. */
__noinline int add_classes(__u32 filter, struct rows *values, __u32 length, __u32 ttl)
{
	OPEN(filter);
	if (!values)
		return -1;
	values->starts[3] |= BYTE(LENGTH_CLASSES_AT + length) << LENGTH_SHIFT;
	values->starts[4] |= BYTE(TTL_CLASSES_AT + ttl) << TTL_SHIFT;
	return 0;
}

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

struct hits {
	__u64 packets;
	__u64 bytes;
};

/* Adds to this CPU's counts at a place. */
__noinline int count(__u32 filter, __u32 place, __s64 packets, __u32 length)
{
	OPEN(filter);
	const struct filter_header *header = HEADER;
	const __u32 first = base + header->lines + bpf_get_smp_processor_id() * header->count_lines;
	struct hits *hits = LINE(struct hits, first + place / 4) + within(place, 4);

	hits->packets += packets;
	hits->bytes += packets * (ETHERNET + length);
	return 0;
}

static __always_inline __u32 number_in(__u32 ruling)
{
	return (__u16)ruling >> RULING_RULE_SHIFT;
}

/* The ruling of the first rule that all the rows allow, or without rows that for a malformed packet. */
__noinline int decide(__u32 filter, const struct rows *rows)
{
	OPEN(filter);
	const struct filter_header *header = HEADER;
	__u64 candidates = 0, common = 0;
	__u32 parts = unknown_zero(header), word = 0;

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

	return WORD(header->rulings + (rows ? word * 64 + lowest_bit(common) : header->rules));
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

/* As `Pacing::admits` in src/dataplane/tables/clocks.rs. In a flood, all but the packets that pass only read the clock. */
static __always_inline bool admits(__u64 *paid_until, __u64 cost, __u64 burst)
{
	const __u64 now = bpf_ktime_get_coarse_ns() * (TICKS_A_SECOND / 1000000000), paid = *(volatile __u64 *)paid_until;

	if (paid >= now + burst)
		return false;
	if (paid < now)
		__sync_val_compare_and_swap(paid_until, paid, now);
	__sync_fetch_and_add(paid_until, cost);
	return true;
}

enum { IS_POLICED = 1, IS_LOGGED = 2 };

/* For a ruling that acts. Returns those flags. */
__noinline int act(__u32 filter, __u32 ruling, __u32 length)
{
	OPEN(filter);
	const __u32 number = ruling >> RULING_ACT_SHIFT, rules = HEADER->rules, at = HEADER->rulings + rules + 1 + 2 * number;
	const __u32 rate = WORD(at), flags = WORD(at + 1);
	struct clock *clock = &clocks.acts[within(LINE(const struct filter_tries, base - 1)->first_clock + number, CLOCKS)];
	const __u64 ticks = flags & ACT_BY_BYTES ? length * (TICKS_A_SECOND / 125) : TICKS_A_SECOND;
	int result = flags & ACT_LOGS && admits(&clock->paid_until[1], LINE_TICKS, TICKS_A_SECOND) ? IS_LOGGED : 0;

	if (rate && !admits(&clock->paid_until[0], ticks / rate, BURST_TICKS)) {
		count(filter, rules + 1 + number, 1, length);
		result |= IS_POLICED;
	}
	return result;
}
