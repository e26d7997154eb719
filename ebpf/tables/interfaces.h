/* The interfaces on the ports, by their numbers. src/forward/interfaces.rs reads the same memory. */
#pragma once

#include "lib/base.h"

TABLE(struct interfaces, interfaces);

static __always_inline const struct interface *row_of(__u32 interface)
{
	return &interfaces.rows[within(interface, INTERFACES)];
}

/* What an interface lies on. */
static __always_inline __u8 lower_of(const struct interface *row)
{
	return row->station >> LOWER_SHIFT;
}

/* Whether frames can come in by it now. */
static __always_inline bool receives(const struct interface *row)
{
	return row->station & RECEIVES && !row->is_idle;
}

/* The row with these tags whose station has these bits under the mask, or -1. */
static __always_inline int find_row(__u64 tags, __u64 station, __u64 mask)
{
	__u64 first = (tags * MULTIPLIER ^ station) * MULTIPLIER >> (64 - INDEX_BITS);

#pragma nounroll
	for (int probe = 0; probe < PROBES; probe++) {
		int number = interfaces.index[within(first + probe, 1 << INDEX_BITS)] - 1;
		const struct interface *row = row_of(number);

		if (number < 0 || (row->tags == tags && (row->station & mask) == station && !row->is_idle))
			return number;
	}
	return -1;
}
