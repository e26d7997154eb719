/* How a program declares and reads what it shares with the process. `layout.h` is made from the Rust declarations by build.rs. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "layout.h"

/* Declares a map with keys of four bytes. The process makes the real one, and sets its size. */
#define ARRAY(name, kind, bytes)               \
	struct {                               \
		__uint(type, kind);            \
		__uint(key_size, 4);           \
		__uint(value_size, bytes);     \
		__uint(max_entries, 1);        \
	} name SEC(".maps")

/*
 * Declares a table that is one structure. Its address is a constant, so reading it takes no lookup. libbpf keeps only ten
 * letters of the name.
 */
#define TABLE(kind, name) kind name SEC(".bss." #name)

static __always_inline void *element(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

#define seldom(condition) __builtin_expect(!!(condition), false)

/* BPF has no prefetch. Nothing waits for this read, so its cache miss overlaps what follows. */
static __always_inline void touch(const void *byte)
{
	*(const volatile __u8 *)byte;
}

/* The value within a power of two, in a way that the compiler cannot drop and the verifier sees. */
static __always_inline __u64 within(__u64 value, __u64 size)
{
	if (!__builtin_constant_p(value))
		barrier_var(value);
	return value & (size - 1);
}

static __always_inline __u64 count_long_ones(__u64 bits)
{
	bits -= bits >> 1 & 0x5555555555555555;
	bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

/* The place of the lowest bit that is set. */
static __always_inline __u32 lowest_bit(__u64 bits)
{
	return count_long_ones((bits & -bits) - 1);
}

/*
 * A table in two banks is read between these two calls. The process writes only to the bank that is not in use, and
 * then advances the generation. So if that has not moved, all that was read belongs to one version.
 */
static __always_inline __u64 begin_reading(const struct banks *banks)
{
	__u64 generation = *(const volatile __u64 *)&banks->generation;

	barrier();
	return generation;
}

static __always_inline bool is_torn(const struct banks *banks, __u64 generation)
{
	barrier();
	return generation != *(const volatile __u64 *)&banks->generation;
}
