/*
 * The XDP program of one port. A frame goes through these stages, and any of them may deliver it:
 *
 *   parse     finds the interface and the IP header. What lacks either goes to the kernel
 *   classify  tells transit packets and OSPF from the rest of this router's own traffic
 *   admit     leaves to the kernel what it would treat otherwise
 *   validate, look up, filter, rewrite
 *             forward a plain packet, on the xdp engine. src/forward has the same four for the workers
 *
 * What is left goes to a worker.
 */

#include "classify.h"
#include "filter.h"
#include "lookup.h"
#include "rewrite.h"
#include "validate.h"

/* Enough for every header that the program reads. */
#define HEADER_BYTES 88

/* Linux 6.8 and later. veth hides a tag from XDP whatever its offloads are set to. */
extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, __be16 *protocol, __u16 *tci) __ksym __weak;
/* Linux 6.18 and later. */
extern int bpf_xdp_pull_data(struct xdp_md *ctx, __u32 length) __ksym __weak;

/* Some drivers leave even the headers of a jumbo frame outside its first buffer. Returns whether they are inside. */
static __always_inline bool gather_headers(struct xdp_md *ctx)
{
	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;

	if (data + ETHERNET + sizeof(struct ipv4) <= end)
		return true;

	__u64 first = end - data, length = bpf_xdp_get_buff_len(ctx);
	if (length == first)
		return true;
	return bpf_xdp_pull_data && !bpf_xdp_pull_data(ctx, length < HEADER_BYTES ? length : HEADER_BYTES);
}

static __always_inline int forward(const struct ingress *in, const struct packet *packet)
{
	__u32 total = total_length(packet), first = packet->end - (void *)packet->ethernet;
	__u32 unpadded = total + packet->link_bytes, length = first == unpadded ? first : bpf_xdp_get_buff_len(packet->ctx);
	struct table *table = element(&table_map, 0);
	struct entry entry __attribute__((aligned(8))) = {};

	if (!table || !is_plain(in->port, packet, length) || !look_up(table, in, packet, &entry))
		return GO_ON;
	if (entry.limit < LEAST_LIMIT) {
		if (entry.limit == ACTION_NOT_A_PORT)
			return to_kernel(in, packet, OUTCOME_NOT_A_PORT);
		if (entry.limit == ACTION_KERNEL_ROUTE)
			return to_kernel(in, packet, OUTCOME_KERNEL_ROUTE);
		return entry.limit == ACTION_KERNEL_PATH ? to_kernel(in, packet, OUTCOME_KERNEL_PATH) : GO_ON;
	}
	if (total > entry.limit && total > row_of(in->shared, entry.interface)->mtu)
		return GO_ON;

	const struct departure out = depart(in, packet, entry.interface, table->seed);
	const struct port_state *egress = &in->shared->ports[within(out.slot, SLOTS)];
	if (out.slot == NO_PORT)
		return to_kernel(in, packet, OUTCOME_NOT_A_PORT);
	if (!takes_redirect(in->port, egress, ETHERNET + out.tag_bytes + total, first == length))
		return GO_ON;
	if (in->interface->filtered[0] | row_of(in->shared, entry.interface)->filtered[1]) {
		int is_permitted = judge(in, packet, entry.interface);

		if (is_permitted < 0)
			return GO_ON;
		if (!is_permitted) {
			count(in, packet, OUTCOME_DENIED, DENIED_CLASS);
			return XDP_DROP;
		}
	}
	count_redirect(in, packet, entry.interface);
	rewrite(in->port, packet);
	if (!set_link_header(packet->ctx, packet->link_bytes - ETHERNET, (const struct macs *)entry.macs, out.tags, out.tag_bytes))
		return XDP_ABORTED;
	if (length != unpadded)
		bpf_xdp_adjust_tail(packet->ctx, unpadded - length);
	return bpf_redirect(egress->ifindex, 0);
}

static __always_inline int handle_packet(const struct ingress *in, const struct packet *packet)
{
	if (!HOLDS(packet, packet->ethernet))
		return to_kernel(in, packet, OUTCOME_SPLIT_HEADERS);

	bool is_ours = mac_at(packet->ethernet->destination) == (in->interface->station & MAC_MASK);
	int action = GO_ON;

	/* A worker counts a runt. */
	if (payload_of(packet) > packet->end) {
		if (bpf_xdp_get_buff_len(packet->ctx) >= packet->link_bytes + fixed_length(packet))
			return to_kernel(in, packet, OUTCOME_SPLIT_HEADERS);
		return is_ours ? to_worker(in, packet, false) : not_for_us(in, packet);
	}
	action = classify(in, packet, is_ours);
	if (action != GO_ON)
		return action;

	enum outcome objection = admit(in, packet);
	if (objection != OUTCOME_FORWARDED)
		return to_kernel(in, packet, objection);
	action = may_forward && in->port->forwarder == FORWARDER_DRIVER ? forward(in, packet) : GO_ON;
	return action != GO_ON ? action : to_worker(in, packet, false);
}

static __always_inline bool find_port(struct ingress *in)
{
	in->shared = element(&shared_map, 0);
	if (!in->shared)
		return false;
	in->port = &in->shared->ports[within(own_slot, SLOTS)];
	return true;
}

/* Counts the frame as received. */
static __always_inline bool find_interface(struct ingress *in)
{
	in->counts = counts_of(in->arrival.interface);
	if (!in->counts)
		return false;
	in->counts->received++;
	in->interface = row_of(in->shared, in->arrival.interface);
	return true;
}

static __always_inline int handle_family(struct xdp_md *ctx, __u32 arrival, __u32 stripped, const bool is_ipv6)
{
	struct ingress in = { .arrival.word = arrival, .stripped = stripped };
	if (!find_port(&in) || !find_interface(&in))
		return XDP_PASS;

	const struct packet packet = packet_in(ctx, in.arrival.tag_bytes, is_ipv6);
	return handle_packet(&in, &packet);
}

/* These three are not static, so that the verifier walks each once, and their frames are never on the stack together. */
__noinline int handle_untagged_ipv4(struct xdp_md *ctx)
{
	return handle_family(ctx, own_slot % SLOTS, 0, false);
}

__noinline int handle_ipv4(struct xdp_md *ctx, __u32 arrival, __u32 stripped)
{
	return handle_family(ctx, arrival, stripped, false);
}

__noinline int handle_ipv6(struct xdp_md *ctx, __u32 arrival, __u32 stripped)
{
	return handle_family(ctx, arrival, stripped, true);
}

/* Why the kernel must have a frame, or OUTCOME_FORWARDED if it need not. Fills in its arrival and its EtherType. */
static __always_inline enum outcome parse(struct ingress *in, const struct packet *packet, __be16 *type)
{
	__u32 slot = within(own_slot, SLOTS);
	bool has_interface = !in->stripped;

	*type = packet->ethernet->type;
	if (in->shared->interfaces.carriers >> slot & 1) {
		has_interface = arrive(in, slot, packet);

		const __be16 *inner = (void *)&packet->ethernet->type + within(in->arrival.tag_bytes, 2 * MOST_TAG_BYTES);
		barrier_var(inner);
		if (has_interface && HOLDS(packet, inner))
			*type = *inner;
	}
	if (is_tag(*type) || (in->stripped && !has_interface))
		return OUTCOME_VLAN;
	if (*type != TYPE_IPV4 && (*type != TYPE_IPV6 || !in->shared->has_ipv6_routes || !in->shared->longest_ipv6))
		return OUTCOME_NOT_IPV4;
	if (!has_interface)
		return OUTCOME_NO_INTERFACE;
	return in->port->forwarder == FORWARDER_KERNEL ? OUTCOME_KERNEL_PATH : OUTCOME_FORWARDED;
}

static __always_inline int handle(struct xdp_md *ctx, const bool reads_tags)
{
	struct ingress in = { .arrival.interface = own_slot };
	enum outcome objection = OUTCOME_SPLIT_HEADERS;
	__be16 type = 0;

	/* The program outlives the router, as removing it would reset the port. Without the router it does nothing. */
	if (!element(&sockets, LIFELINE) || !find_port(&in))
		return XDP_PASS;

	bool has_headers = gather_headers(ctx);
	__u16 tag[2];
	if (reads_tags && !bpf_xdp_metadata_rx_vlan_tag(ctx, &tag[0], &tag[1]))
		in.stripped = tag[0] | (__u32)bpf_htons(tag[1]) << 16;

	const struct packet packet = packet_in(ctx, 0, false);
	if (has_headers) {
		if (!HOLDS(&packet, packet.ethernet))
			return XDP_PASS;
		/* What a worker handed back meets a generic program again, and has the port's own address as its source. */
		if (in.port->generic && mac_at(packet.ethernet->source) == in.port->mac)
			return XDP_PASS;
		objection = parse(&in, &packet, &type);
	}
	if (objection != OUTCOME_FORWARDED)
		return find_interface(&in) ? to_kernel(&in, &packet, objection) : XDP_PASS;
	if (type != TYPE_IPV4)
		return handle_ipv6(ctx, in.arrival.word, in.stripped);
	/* The commonest case has code of its own, from which the compiler has taken all that deals with tags. */
	return in.arrival.word == own_slot && !in.stripped ? handle_untagged_ipv4(ctx) : handle_ipv4(ctx, in.arrival.word, in.stripped);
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
	/* Dead code, which the verifier removes. That leaves room for what it adds: see `check_stayed_in_place`. */
	if (own_slot >= SLOTS)
		asm volatile(".rept 4096\nr0 = 0\n.endr" ::: "r0");
	return handle(ctx, true);
}

char licence[] SEC("license") = "Dual MIT/GPL";
