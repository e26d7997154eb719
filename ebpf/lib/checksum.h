/* Checksums, and finishing one that a sender on a virtual link left undone. See src/forward/checksum.rs. */
#pragma once

#include "lib/key.h"

/* It is read onto the stack in pieces. */
#define PIECE 64
#define PIECES 144
#define LONGEST_TO_FINISH (PIECE * PIECES)

/* A one's complement sum comes out the same in either byte order, so none is converted. */
static __always_inline __u32 fold(__u64 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

/* A checksum after a word of what it covers has changed (RFC 1624). */
static __always_inline __u16 adjusted(__u16 checksum, __u16 old, __u16 new)
{
	return ~fold((__u64)(__u16)~checksum + (__u16)~old + new);
}

/* The folded sum of the pseudo-header, for so many bytes of a protocol. */
static __always_inline __u32 pseudo_header(const struct packet *packet, __u32 protocol, __u32 length)
{
	__u64 sum = (protocol + length) << 8;

	for (int word = 0; word < (packet->is_ipv6 ? 4 : 1); word++)
		sum += (__u64)address_of(packet, SOURCE)[word] + address_of(packet, DESTINATION)[word];
	return fold(sum);
}

/* Where in the transport header a checksum lies that holds only the sum of the pseudo-header, or zero. */
static __always_inline __u32 unfinished_checksum(const struct packet *packet, const struct key *key)
{
	const struct udp *udp = payload_of(packet);
	const struct tcp *tcp = payload_of(packet);
	__u32 at, checksum, protocol = key->protocol, total = total_length(packet);

	if (protocol == UDP && HOLDS(packet, udp)) {
		at = __builtin_offsetof(struct udp, checksum);
		checksum = udp->checksum;
	} else if (protocol == TCP && HOLDS(packet, tcp)) {
		at = __builtin_offsetof(struct tcp, checksum);
		checksum = tcp->checksum;
	} else {
		return 0;
	}

	return checksum == pseudo_header(packet, protocol, total - fixed_length(packet)) && total >= fixed_length(packet) + at + 2 && !key->fragment ? at : 0;
}

/* Of a part of the frame. Not static, so that the verifier walks its loop once and not for every way to it. */
__noinline int sum_of(struct xdp_md *ctx, __u32 start, __u32 length)
{
	__u64 piece[PIECE / 8] = {}, rest = within(length, PIECE), sum;

	/* The odd bytes come first, which leaves the loop without a branch. */
	if (rest)
		bpf_xdp_load_bytes(ctx, start + length - rest, piece, within(rest - 1, PIECE) + 1);
	sum = (__u32)bpf_csum_diff(0, 0, (__be32 *)piece, PIECE, 0);
#pragma nounroll
	for (__u32 done = 0; done < PIECES && done < length / PIECE; done++) {
		bpf_xdp_load_bytes(ctx, start + done * PIECE, piece, PIECE);
		sum += (__u32)bpf_csum_diff(0, 0, (__be32 *)piece, PIECE, 0);
	}

	return fold(sum);
}

/* The transport header is at `start`. */
static __always_inline int finish_checksum(struct xdp_md *ctx, __u32 start, __u32 at, __u32 length)
{
	__u16 checksum = ~sum_of(ctx, start, length);
	/* RFC 768: in UDP, zero would mean that there is no checksum. */
	if (!checksum && at == __builtin_offsetof(struct udp, checksum))
		checksum = 0xffff;
	return bpf_xdp_store_bytes(ctx, start + at, &checksum, sizeof(checksum));
}
