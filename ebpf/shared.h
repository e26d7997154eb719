/* The maps that every program shares with the process. `layout.h` is made from the Rust declarations by build.rs. */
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

ARRAY(shared_map, BPF_MAP_TYPE_ARRAY, sizeof(struct shared));
/* The first page, which has the ports' own interfaces. */
ARRAY(counts, BPF_MAP_TYPE_PERCPU_ARRAY, sizeof(struct count_page));

static __always_inline void *element(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

/* The value within a power of two, in a way that the compiler cannot drop and the verifier sees. */
static __always_inline __u64 within(__u64 value, __u64 size)
{
	if (!__builtin_constant_p(value))
		barrier_var(value);
	return value & (size - 1);
}
