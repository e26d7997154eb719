/*
 * The XDP program of one port. A frame goes through these stages, each of which may end that with a verdict:
 *
 *   arrive    finds the interface and the IP header. What lacks either goes to the kernel
 *   unwrap    goes on with the packet inside, if it is from the far end of a tunnel
 *   screen    asks the proof about the firewall, if there is one, and for a flow conntrack
 *   classify  tells transit packets and OSPF from the rest of this router's own traffic
 *   admit     leaves to the kernel what it would treat otherwise
 *   validate, look up, depart, filter
 *             decide for a plain packet, on the xdp engine. src/forward has the same stages for the workers
 *   block     drops what the operator has blocked, after the lookup or else before a worker gets it
 *
 * `redirect` sends on what has passed them all, after which `wrap` adds the headers of a tunnel.
 * `deliver` gives the rest to a worker or to the kernel.
 *
 * Plain IPv4 tries a shortcut first. Whatever takes much stack is a global function that the entry calls, so
 * the verifier walks it once, and its frame is never on the stack together with another stage's. Linux allows 512 bytes
 * for the deepest chain of calls, and tests/fib/programs.rs keeps that within 448.
 */

#include "stages/admit.h"
#include "stages/arrive.h"
#include "stages/block.h"
#include "stages/classify.h"
#include "stages/deliver.h"
#include "stages/depart.h"
#include "stages/filter.h"
#include "stages/lookup.h"
#include "stages/plain.h"
#include "stages/screen.h"
#include "stages/unwrap.h"
#include "stages/validate.h"
#include "stages/wrap.h"

#define TEXT_OF(value) #value
#define TEXT(macro) TEXT_OF(macro)

/* Linux 6.8 and later. veth hides a tag from XDP whatever its offloads are set to. */
extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, __be16 *protocol, __u16 *tci) __ksym __weak;

/* The stages that read the IP header. */
static __always_inline int route(struct xdp_md *ctx, struct state *state, const struct port_state *port, const bool is_ipv6)
{
	const struct packet packet = packet_of(ctx, state, is_ipv6);

	if (!has_ip_header(&packet) || !HOLDS(&packet, packet.ethernet))
		return classify_short(&packet, state);
	read_key(&packet, &state->key);

	int verdict = classify(&packet, state);
	if (verdict == GO_ON)
		verdict = admit(&packet, state, port);
	if (verdict == GO_ON)
		verdict = HAS(FORWARDING) && port->forwarder == FORWARDER_DRIVER ? validate(&packet, state, port) : TO_WORKER;
	if (verdict != GO_ON)
		return verdict;
	if (flow_has(state, PERMIT_NEW_DESTINATION))
		swap_destination(&packet, state);
	if (is_ipv6 && HAS(RULES) && rule_count(within(routes.banks.generation, 2), true))
		return BY_IPV6_RULES;
	struct rule_facts facts;
	return look_up(&packet, state, is_ipv6 ? 0 : &facts);
}

__noinline int route_ipv4(struct xdp_md *ctx, struct state *state)
{
	return state ? route(ctx, state, port_in(own_slot()), false) : OUTCOME_KERNEL_PATH;
}

__noinline int route_ipv6(struct xdp_md *ctx, struct state *state)
{
	return HAS(IPV6) && state ? route(ctx, state, port_in(own_slot()), true) : OUTCOME_NOT_IPV4;
}

static __always_inline int handle(struct xdp_md *ctx, const bool reads_tags)
{
	const struct port_state *port = port_in(own_slot());
	__u16 tag[2];
	__u32 stripped = 0;

	if (!is_at_work())
		return XDP_PASS;
	if (seldom(reads_tags && !bpf_xdp_metadata_rx_vlan_tag(ctx, &tag[0], &tag[1])))
		stripped = tag[0] | (__u32)bpf_htons(tag[1]) << 16;

	int action = HAS_SHORTCUT && !stripped && is_plain_port(port) ? try_shortcut(ctx) : NOT_PLAIN;
	if (!seldom(action == NOT_PLAIN))
		return action;

	struct state state __attribute__((aligned(8)));
	__builtin_memset(&state, 0, sizeof(state));
	state.in.interface = own_slot();
	state.in.stripped = stripped;
	/* Until a program with more features takes its place, this one is slower and never wrong. */
	if (port->needs & ~variant.features)
		return deliver(ctx, &state, OUTCOME_OLD_PROGRAM);
	if (!gather_headers(ctx))
		return deliver(ctx, &state, OUTCOME_SPLIT_HEADERS);

	const struct packet frame = packet_in(ctx, 0, false);
	if (!HOLDS(&frame, frame.ethernet))
		return XDP_PASS;
	/* What a worker handed back meets a generic program again, and has the port's own address as its source. */
	if (port->generic && mac_at(frame.ethernet->source) == port->mac)
		return XDP_PASS;

	int verdict = arrive(ctx, &state, port, frame.ethernet->type);
	if (HAS(TUNNELS) && (verdict == PPPOE_SESSION || (verdict == GO_ON && interfaces.clearance)))
		verdict = unwrap(ctx, &state, verdict == PPPOE_SESSION);
	if (verdict == GO_ON && (is_ipv6(&state) ? passage_of(true) : passage_of(false)) != PASSAGE_FREE)
		screen(ctx, &state);
	if (verdict == GO_ON)
		verdict = is_ipv6(&state) ? route_ipv6(ctx, &state) : route_ipv4(ctx, &state);
	if (HAS(FORWARDING) && HAS(RULES) && verdict == BY_IPV6_RULES)
		verdict = look_up_by_ipv6_rules(ctx, &state);
	if (seldom(blocks.is_used[0] | blocks.is_used[1]))
		verdict = unless_blocked(ctx, &state, verdict);
	if (!HAS(FORWARDING))
		return deliver(ctx, &state, verdict);
	if (verdict == GO_ON && state.permit.flags & PERMIT_BY_EGRESS && !permits_egress(&state))
		verdict = OUTCOME_KERNEL_PATH;
	if (verdict == GO_ON)
		verdict = depart(ctx, &state, port);
	if (verdict == GO_ON && HAS(FILTERS))
		verdict = filter(ctx, &state);
	if (HAS(FLOWS) && state.is_swapped)
		BY_FAMILY(&state, swap_back, ctx, &state);
	if (verdict != GO_ON)
		return deliver(ctx, &state, verdict);
	action = redirect(ctx, &state);
	if (action == XDP_REDIRECT && (is_unwrapped(&state) || wrapping_bytes(&state)) && !wrap(ctx, &state))
		return XDP_ABORTED;
	return action;
}

SEC("xdp.frags")
int crowfly(struct xdp_md *ctx)
{
	return handle(ctx, false);
}

/* A program of its own, as the verifier refuses even a dead call for the tag unless it is bound to a device. */
SEC("xdp.frags")
int crowfly_vlan(struct xdp_md *ctx)
{
	/* Dead code, which the verifier removes. That leaves room for what it adds: see src/dataplane/bpf/margin.rs. */
	if (variant.slot >= SLOTS)
		asm volatile(".rept " TEXT(PADDING) "\nr0 = 0\n.endr" ::: "r0");
	return handle(ctx, true);
}

char licence[] SEC("license") = "Dual MIT/GPL";
