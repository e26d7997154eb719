/*
 * The XDP program of a port that follows the kernel's connections. It is an object of its own, as the mere mention of
 * conntrack's types and functions slows every load, and keeps that module from being unloaded.
 */

#define WITH_CONNTRACK
#include "programs/port.bpf.c"
