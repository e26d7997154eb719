/* What `crowfly capture` has asked for, and the ring that takes the copies. */
#pragma once

#include "lib/base.h"

TABLE(struct capture_table, capture);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} captures SEC(".maps"), samples SEC(".maps");
