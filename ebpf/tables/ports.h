/* What each port is, and what its driver takes. */
#pragma once

#include "lib/base.h"

TABLE(struct port_table, ports);

static __always_inline const struct port_state *port_in(__u32 slot)
{
	return &ports.slots[within(slot, SLOTS)];
}
