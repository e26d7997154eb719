/* The sockets of the program's own port, by queue, and how many frames wait in each. They outlast the program. */
#pragma once

#include "lib/base.h"

ARRAY(sockets, BPF_MAP_TYPE_XSKMAP, 4);
ARRAY(backlogs, BPF_MAP_TYPE_ARRAY, sizeof(struct backlog));

/* The program outlives the router, as removing it would reset the port. Without the router it does nothing. */
static __always_inline bool is_at_work(void)
{
	return element(&sockets, LIFELINE);
}
