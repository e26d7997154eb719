/* The kernel's connections. Its structures are declared as far as they are read, and libbpf finds their layout. */
#pragma once

#include "lib/tuple.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
union nf_inet_addr {
	__u32 all[4];
};

struct nf_conntrack_tuple {
	struct {
		union nf_inet_addr u3;
		union {
			__be16 all;
		} u;
	} src, dst;
};

struct nf_conntrack_tuple_hash {
	struct nf_conntrack_tuple tuple;
};

struct nf_ct_ext {
	__u8 offset[1];
};

struct nf_conn_nat {
	int masq_index;
};

struct net {
	struct {
		__u8 gencursor;
	} nft;
	struct {
		struct {
			struct {
				unsigned int timeouts[14];
			} tcp;
			struct {
				unsigned int timeouts[2];
			} udp;
		} nf_ct_proto;
	} ct;
};

struct ip_ct_tcp_state {
	__u8 flags;
};

struct nf_conn {
	__u32 timeout;
	struct nf_conntrack_tuple_hash tuplehash[2];
	unsigned long status;
	struct {
		struct net *net;
	} ct_net;
	__u32 mark;
	struct nf_ct_ext *ext;
	union {
		struct {
			struct ip_ct_tcp_state seen[2];
			__u8 state;
		} tcp;
		struct {
			unsigned long stream_ts;
		} udp;
	} proto;
};
#pragma clang attribute pop

enum nf_ct_ext_id { NF_CT_EXT_HELPER, NF_CT_EXT_NAT, NF_CT_EXT_ACCT, NF_CT_EXT_TIMEOUT, NF_CT_EXT_SYNPROXY };

/* As in Linux 6.1. Later ones take it too. */
struct bpf_ct_opts {
	__s32 netns_id;
	__s32 error;
	__u8 l4proto;
	__u8 dir;
	__u8 reserved[2];
};

extern struct nf_conn *bpf_xdp_ct_lookup(struct xdp_md *ctx, struct bpf_sock_tuple *tuple, __u32 tuple_size, struct bpf_ct_opts *options,
					 __u32 options_size) __ksym __weak;
extern int bpf_ct_change_timeout(struct nf_conn *entry, __u32 milliseconds) __ksym __weak;
extern void bpf_ct_release(struct nf_conn *entry) __ksym __weak;

/* From linux/netfilter/nf_conntrack_common.h and nf_conntrack_tcp.h. */
enum { SEEN_REPLY = 0x02, ASSURED = 0x04, SOURCE_NAT = 0x10, DYING = 0x200 };
enum { ADJUSTS_SEQUENCES = 0x40, FIXED_TIMEOUT = 0x400, CLASHED = 0x1000, OFFLOADED = 0x4000 };
enum { TCP_ESTABLISHED = 3, TCP_TIME_WAIT = 7 };
enum { LIBERAL = 0x08, CHECKS_RESETS = 0x20 };

/* Only here: among the flags of a permit, that the packet is a reply. */
#define IS_REPLY 0x80

enum entry_kind {
	ENTRY_FAST,
	/* It is not established, or the kernel must see this one packet. */
	ENTRY_NOT_YET,
	/* The kernel would take its FIN or its reset for invalid, having missed the packets before. */
	ENTRY_STRICT,
	ENTRY_SLOW,
};

#define EXTENSION(entry, id) \
	(bpf_core_enum_value_exists(enum nf_ct_ext_id, id) ? ((const __u8 *)(entry)->ext->offset)[bpf_core_enum_value(enum nf_ct_ext_id, id)] : 0)

/* The tuple of one direction, inverted. libbpf needs a constant for every index. */
#define READ_INVERTED(to, entry, direction, is_ipv6)                                                        \
	({                                                                                                  \
		const struct nf_conntrack_tuple *from = &(entry)->tuplehash[direction].tuple;               \
                                                                                                            \
		READ_ADDRESS(to, from->dst, is_ipv6);                                                       \
		READ_ADDRESS(to + address_words(is_ipv6), from->src, is_ipv6);                              \
		(to)[ports_word(is_ipv6)] = from->dst.u.all | (__u32)from->src.u.all << 16;                 \
		/* The compiler would join the reads of both directions, and choose between addresses. */   \
		asm volatile("" ::"i"(direction) : "memory");                                               \
	})
#define READ_ADDRESS(to, from, is_ipv6)       \
	(to)[0] = from.u3.all[0];             \
	if (is_ipv6)                          \
	(to)[1] = from.u3.all[1], (to)[2] = from.u3.all[2], (to)[3] = from.u3.all[3]

/* The connection of the tuple that the facts start with, which must be released. Gives the permit the tuple as it leaves. */
static __always_inline struct nf_conn *find_entry(struct xdp_md *ctx, struct facts *facts, __u8 protocol, const bool is_ipv6,
						  struct permit *permit)
{
	struct bpf_ct_opts options = { .netns_id = BPF_F_CURRENT_NETNS, .l4proto = protocol };
	struct nf_conn *entry = bpf_xdp_ct_lookup(ctx, (void *)facts->words, 4 * (ports_word(is_ipv6) + 1), &options, sizeof(options));

	if (!entry)
		return 0;
	permit->flags = options.dir ? IS_REPLY : 0;
	if (options.dir)
		READ_INVERTED(permit->translated, entry, 0, is_ipv6);
	else
		READ_INVERTED(permit->translated, entry, 1, is_ipv6);
	return entry;
}

static __always_inline bool has_skipped_kernel(const struct nf_conn *entry)
{
	return entry->proto.tcp.seen[0].flags & entry->proto.tcp.seen[1].flags & LIBERAL;
}

/* The verifier allows no sum with a pointer into the kernel, so this takes it as a number. */
static __always_inline bool read_extension(void *to, __u32 size, const struct nf_conn *entry, __u64 offset)
{
	__u64 start = 0;

	return !bpf_probe_read_kernel(&start, sizeof(start), &entry->ext) && !bpf_probe_read_kernel(to, size, (const void *)(start + offset));
}

/* Fills in the mark and the terms of the egress. `nft_flow_offload_eval` is the model for what stays with the kernel. */
static __always_inline enum entry_kind read_entry(const struct nf_conn *entry, __u8 protocol, struct facts *facts, struct permit *permit)
{
	const __u64 status = entry->status;
	const bool is_reply = permit->flags & IS_REPLY;

	permit->flags = 0;
	if ((status & (SEEN_REPLY | DYING)) != SEEN_REPLY)
		return ENTRY_NOT_YET;
	if (protocol == TCP && (entry->proto.tcp.state != TCP_ESTABLISHED || !(status & ASSURED)))
		return ENTRY_NOT_YET;
	if (status & (ADJUSTS_SEQUENCES | FIXED_TIMEOUT | CLASHED | OFFLOADED))
		return ENTRY_SLOW;
	if (entry->ext) {
		const __u64 proxy = EXTENSION(entry, NF_CT_EXT_SYNPROXY), nat = is_reply ? 0 : EXTENSION(entry, NF_CT_EXT_NAT);
		/* Of a SYN proxy. An entry that conntrackd has made has them too, but as zeros. */
		__u32 offsets[3] = {};

		if (EXTENSION(entry, NF_CT_EXT_HELPER) | EXTENSION(entry, NF_CT_EXT_ACCT) | EXTENSION(entry, NF_CT_EXT_TIMEOUT))
			return ENTRY_SLOW;
		if (proxy && (!read_extension(offsets, sizeof(offsets), entry, proxy) || offsets[0] | offsets[1] | offsets[2]))
			return ENTRY_SLOW;
		if (nat && bpf_core_field_exists(struct nf_conn_nat, masq_index) &&
		    !read_extension(&permit->masquerade, sizeof(permit->masquerade), entry, nat + bpf_core_field_offset(struct nf_conn_nat, masq_index)))
			return ENTRY_SLOW;
	}
	if (!is_reply && status & SOURCE_NAT && !permit->masquerade)
		permit->flags = PERMIT_ONE_PATH;
	facts->words[MARK_WORD] = bpf_core_field_exists(entry->mark) ? bpf_htonl(entry->mark) : 0;
	/* The kernel marks a stream as assured with its first packet after this time. Linux 6.1 allows no direct read of it. */
	if (protocol == UDP)
		return status & ASSURED || (__s64)(BPF_CORE_READ(entry, proto.udp.stream_ts) - bpf_jiffies64()) >= 0 ? ENTRY_FAST : ENTRY_NOT_YET;

	const __u32 flags = entry->proto.tcp.seen[0].flags | (__u32)entry->proto.tcp.seen[1].flags << 8;
	return has_skipped_kernel(entry) && !(flags >> 8 * is_reply & CHECKS_RESETS) ? ENTRY_FAST : ENTRY_STRICT;
}

/* Every commit to nftables turns it over. */
static __always_inline __u8 cursor_of(const struct nf_conn *entry)
{
	return entry->ct_net.net->nft.gencursor;
}

static __always_inline void set_timeout(struct nf_conn *entry, __u64 timeout, __u32 ticks)
{
	const __u64 milliseconds = timeout * 1000 / ticks;

	bpf_ct_change_timeout(entry, milliseconds >> 31 ? (1u << 31) - 1 : milliseconds);
}

/* Gives it the timeout that a packet in the kernel would, if it has lost a second of that, or a quarter. */
static __always_inline void renew(struct nf_conn *entry, __u8 protocol, __u32 ticks)
{
	const struct net *net = entry->ct_net.net;
	__u32 of_tcp = net->ct.nf_ct_proto.tcp.timeouts[TCP_ESTABLISHED];
	__u32 at_first = net->ct.nf_ct_proto.udp.timeouts[0], of_stream = net->ct.nf_ct_proto.udp.timeouts[1];

	barrier_var(of_tcp);
	barrier_var(at_first);
	barrier_var(of_stream);

	const __u32 full = protocol == TCP ? of_tcp : entry->status & ASSURED ? of_stream : at_first;
	const __u32 lost = full - (entry->timeout - (__u32)bpf_jiffies64());
	if (lost <= ticks && lost <= full / 4)
		return;
	set_timeout(entry, full, ticks);
	barrier();
	/* A FIN or a reset has crossed that on another CPU. No state that follows them lasts longer than this one. */
	if (protocol == TCP && entry->proto.tcp.state != TCP_ESTABLISHED)
		set_timeout(entry, net->ct.nf_ct_proto.tcp.timeouts[TCP_TIME_WAIT], ticks);
}
