/* The headers of a frame. src/forward/headers.rs names the same fields. */
#pragma once

#include "lib/base.h"

#define TYPE_IPV4 bpf_htons(0x0800)
#define TYPE_IPV6 bpf_htons(0x86dd)
#define TYPE_VLAN bpf_htons(0x8100)
#define TYPE_SERVICE_VLAN bpf_htons(0x88a8)
#define TYPE_PPPOE bpf_htons(0x8864)
#define TYPE_ETHERNET bpf_htons(0x6558)

enum protocol { ICMP = 1, IPIP = 4, TCP = 6, UDP = 17, IPV6_IN_IP = 41, GRE = 47, OSPF = 89, SCTP = 132, MPLS_IN_IP = 137 };
enum { DCCP = 33, ESP = 50, UDP_LITE = 136 };
enum next_header { HOP_BY_HOP = 0, ROUTING = 43, FRAGMENT = 44, AUTHENTICATION = 51, ICMPV6 = 58, DESTINATION_OPTIONS = 60 };

/* None of these is packed: x86 reads an unaligned word at once, and the compiler would read a packed one by bytes. */
struct ethernet {
	__u8 destination[6];
	__u8 source[6];
	__be16 type;
};

/* A VLAN tag comes before the EtherType. */
#define TAG 4

/* Without its options. */
struct ipv4 {
	__u8 version_and_length;
	__u8 tos;
	__be16 total_length;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__u16 checksum;
	__be32 source;
	__be32 destination;
};

#define WITHOUT_OPTIONS 0x45
#define FRAGMENT_OFFSET bpf_htons(0x1fff)
#define MORE_FRAGMENTS bpf_htons(0x2000)
#define DONT_FRAGMENT bpf_htons(0x4000)

/* Without its extension headers. */
struct ipv6 {
	__be32 version_class_and_label;
	__be16 payload_length;
	__u8 next_header;
	__u8 hop_limit;
	__be32 source[4];
	__be32 destination[4];
};

#define FLOW_LABEL 0xfffff

/* How TCP, UDP and SCTP start. */
struct ports {
	__be16 source;
	__be16 destination;
};

struct udp {
	struct ports ports;
	__be16 length;
	__u16 checksum;
};

/* As far as its checksum. */
struct tcp {
	struct ports ports;
	__u16 sequence_and_acknowledgment[4];
	/* The header's length in words, in the upper half. */
	__u8 offset;
	__u8 flags;
	__be16 window;
	__u16 checksum;
};

struct sctp {
	struct ports ports;
	__u32 tag;
	__u32 checksum;
};

/* The flags of GRE (RFC 2890), and the first word of VXLAN (RFC 7348). */
#define GRE_CHECKSUM bpf_htons(0x8000)
#define GRE_KEY bpf_htons(0x2000)
#define VXLAN_FLAGS bpf_htonl(0x08000000)

/* With the protocol of PPP (RFC 2516). */
struct pppoe {
	__be16 version_type_and_code;
	__be16 session;
	__be16 length;
	__be16 protocol;
};

#define PPPOE_DATA bpf_htons(0x1100)
#define PPP_IPV4 bpf_htons(0x0021)
#define PPP_IPV6 bpf_htons(0x0057)

/* The two lowest bits of a class (RFC 3168). */
enum ecn { NOT_ECT, ECT_1, ECT_0, CONGESTED };

/* As far as its router ID. */
struct ospf {
	__u8 version;
	__u8 type;
	__be16 length;
	__be32 router_id;
};

/*
 * Where the headers of a frame lie.
 *
 * `is_ipv6` is a constant wherever the stages are inlined, so each family gets code of its own from one source.
 */
struct packet {
	struct xdp_md *ctx;
	struct ethernet *ethernet;
	union {
		struct ipv4 *ip;
		struct ipv6 *ip6;
	};
	/* Of the first buffer. */
	void *end;
	/* Where the IP header starts: after the Ethernet header, the tags and all that a tunnel has added. */
	__u32 link_bytes;
	bool is_ipv6;
};

enum side { SOURCE, DESTINATION };

#define ETHERNET sizeof(struct ethernet)
#define MAC_MASK ((1ull << LOWER_SHIFT) - 1)
/* Whether the first buffer holds all that `header` points to. */
#define HOLDS(packet, header) ((void *)((header) + 1) <= (packet)->end)

static __always_inline struct packet packet_in(struct xdp_md *ctx, __u32 tag_bytes, bool is_ipv6)
{
	void *data = (void *)(long)ctx->data;
	__u32 link_bytes = ETHERNET + within(tag_bytes, 128);
	void *ip = data + link_bytes;

	/* Worked out a second time, it would be another pointer to the verifier, and unchecked. */
	barrier_var(ip);
	return (struct packet){ ctx, data, { ip }, (void *)(long)ctx->data_end, link_bytes, is_ipv6 };
}

/* Without options or extension headers. */
static __always_inline __u32 fixed_length(const struct packet *packet)
{
	return packet->is_ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
}

/* What follows such a header. */
static __always_inline void *payload_of(const struct packet *packet)
{
	return (void *)packet->ip + fixed_length(packet);
}

/* Whether the first buffer holds such a header. */
static __always_inline bool has_ip_header(const struct packet *packet)
{
	return payload_of(packet) <= packet->end;
}

static __always_inline __u32 total_length(const struct packet *packet)
{
	return packet->is_ipv6 ? sizeof(struct ipv6) + bpf_ntohs(packet->ip6->payload_length) : bpf_ntohs(packet->ip->total_length);
}

/* IPv4's type of service, or IPv6's traffic class. */
static __always_inline __u8 class_of(const struct packet *packet)
{
	return packet->is_ipv6 ? bpf_ntohs(*(const __be16 *)packet->ip6) >> 4 : packet->ip->tos;
}

/* One word, or four. */
static __always_inline const __be32 *address_of(const struct packet *packet, enum side side)
{
	if (packet->is_ipv6)
		return side == SOURCE ? packet->ip6->source : packet->ip6->destination;
	return side == SOURCE ? &packet->ip->source : &packet->ip->destination;
}

/* A MAC address as a number, whose lowest byte is its first. The two bytes after it must be in the frame too. */
static __always_inline __u64 mac_at(const __u8 *address)
{
	return *(const __u64 *)address & MAC_MASK;
}

static __always_inline bool is_to_group(const struct ethernet *ethernet)
{
	return ethernet->destination[0] & 1;
}

/* With IPv4's options. */
static __always_inline __u32 header_length(const struct packet *packet)
{
	return packet->is_ipv6 ? sizeof(struct ipv6) : (packet->ip->version_and_length & 15) * 4;
}

static __always_inline __be16 type_of_family(bool is_ipv6)
{
	return is_ipv6 ? TYPE_IPV6 : TYPE_IPV4;
}

static __always_inline bool is_extension_header(__u32 next)
{
	return next == HOP_BY_HOP || next == ROUTING || next == FRAGMENT || next == AUTHENTICATION || next == DESTINATION_OPTIONS;
}

static __always_inline bool is_tag(__u16 type)
{
	return type == TYPE_VLAN || type == TYPE_SERVICE_VLAN;
}

static __always_inline bool is_multicast(__be32 address)
{
	return (address & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000);
}
