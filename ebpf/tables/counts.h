/* This CPU's counts of each interface. */
#pragma once

#include "lib/base.h"

/* The first page, which has the ports' own interfaces, and the directory of the others. */
ARRAY(counts, BPF_MAP_TYPE_PERCPU_ARRAY, sizeof(struct count_page));
ARRAY(count_pages, BPF_MAP_TYPE_ARRAY_OF_MAPS, 4);

static __always_inline struct count_page *first_page(__u32 which)
{
	struct count_page *page = element(&counts, which);

	/* The compiler would make one call of this and the last below, and the kernel inlines only a call on one map. */
	barrier_var(page);
	return page;
}

static __always_inline struct count_page *first_counts(void)
{
	return first_page(OF_PACKETS);
}

static __always_inline struct counts *counts_of(struct count_page *first, __u32 interface, __u32 which)
{
	if (interface < SLOTS)
		return &first->interfaces[within(interface, SLOTS)];

	void *map = element(&count_pages, interface / SLOTS);
	struct count_page *page = map ? element(map, which) : 0;
	return page ? &page->interfaces[within(interface, SLOTS)] : 0;
}
