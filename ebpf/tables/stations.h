/* Where the MAC addresses on bridges and tunnels are. src/forward/stations.rs reads the same memory. */
#pragma once

#include "lib/flow.h"
#include "lib/state.h"
#include "tables/interfaces.h"

TABLE(struct stations, stations);

union found {
	__u64 word;
	struct place place;
};

/* What a key stands for, which is never zero, or else zero. It is marked as seen if that is asked for. */
static __always_inline __u64 search_stations(__u64 key, bool marks)
{
	struct station *station = stations.buckets[within(key * MULTIPLIER >> (64 - STATION_BUCKET_BITS), 1 << STATION_BUCKET_BITS)];

#pragma unroll
	for (int tried = 0; tried < BUCKET_STATIONS; tried++, station++) {
		if (*(volatile __u64 *)&station->key != key)
			continue;
		const union found found = { *(volatile __u64 *)&station->place };
		if (*(volatile __u64 *)&station->key != key)
			return 0;
		if (marks && !found.place.is_seen)
			((struct place *)&station->place)->is_seen = 1;
		return found.word;
	}
	return 0;
}

__noinline __u64 find_station(__u64 key, int marks)
{
	return HAS(BRIDGES) || HAS(TUNNELS) ? search_stations(key, marks) : 0;
}

static __always_inline union found station_of(__u64 scope, __u64 rest, bool marks)
{
	return (union found){ find_station(scope << LOWER_SHIFT | rest, marks) };
}

/* The same without a call, for the shortcut. */
static __always_inline union found station_in_line(__u64 scope, __u64 rest, bool marks)
{
	return (union found){ search_stations(scope << LOWER_SHIFT | rest, marks) };
}

/* Whether the kernel knows a frame's source to be where it has come from, and so has nothing to learn. */
static __always_inline bool is_at(union found source, __u32 member)
{
	return source.word && source.place.lower != NO_PORT && source.place.member == member;
}

static __always_inline bool is_known_source(__u64 source, __u32 interface, __u32 member)
{
	return source && is_at(station_of(interface, source, true), member);
}

static __always_inline struct endpoint_cell *cell_of(__u32 endpoint)
{
	return &stations.endpoints[within(endpoint, ENDPOINTS)];
}

static __always_inline const struct endpoint *endpoint_of(__u32 endpoint)
{
	return (const void *)cell_of(endpoint)->words;
}

/* The writer waits for the programs that have passed this check before it changes an endpoint. */
static __always_inline bool is_cleared(__u32 endpoint)
{
	const __u64 clearance = *(volatile __u64 *)&cell_of(endpoint)->stamp >> 32;

	barrier();
	return clearance && clearance == interfaces.clearance;
}

static __always_inline bool lists(const __u32 list[LISTED_INTERFACES], __u32 interface)
{
	const __u32 index = row_of(interface)->ifindex;

	return index && (list[0] == ANY_INTERFACE || list[0] == index || list[1] == index || list[2] == index || list[3] == index);
}

static __always_inline bool carries(const struct endpoint *endpoint, bool is_ipv6)
{
	return endpoint->flags & (is_ipv6 ? ENDPOINT_CARRIES_IPV6 : ENDPOINT_CARRIES_IPV4);
}
