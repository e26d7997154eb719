/* Finishing the checksum that a sender on a virtual link left undone. See src/forward/transport.rs. */
#pragma once

#include "packet.h"

#define PIECE 256
#define PIECES 36
#define LONGEST_TO_FINISH (PIECE * PIECES)

/* Where in the frame the unfinished checksum is, or zero. */
static __always_inline __u32 unfinished_field(const struct headers *headers, void *end, __u32 total)
{
	void *transport = (void *)(headers + 1);
	__u32 at, field;

	if (headers->protocol == UDP && transport + 8 <= end) {
		at = 6;
		field = WORD(16, transport, 6);
	} else if (headers->protocol == TCP && transport + 18 <= end) {
		at = 16;
		field = WORD(16, transport, 16);
	} else {
		return 0;
	}

	__u64 sum = (__u64)WORD(32, headers, 26) + WORD(32, headers, 30) + ((headers->protocol + total - 20) << 8);
	return field == fold(sum) && total >= 20 + at + 2 && !is_fragment(headers) ? sizeof(*headers) + at : 0;
}

/* Not static, so that the verifier walks its loop once and not for every way to it. */
__noinline int finish_checksum(struct xdp_md *ctx, __u32 field, __u32 length)
{
	__u64 piece[PIECE / 8], sum = 0;

	for (__u32 done = 0; done < LONGEST_TO_FINISH && done < length; done += PIECE) {
		__u64 size = PIECE;

		if (length - done < PIECE) {
			__builtin_memset(piece, 0, PIECE);
			size = within(length - done - 1, PIECE) + 1;
		}
		bpf_xdp_load_bytes(ctx, sizeof(struct headers) + done, piece, size);
		sum += (__u32)bpf_csum_diff(0, 0, (__be32 *)piece, PIECE, 0);
	}

	__u16 checksum = ~fold(sum);
	if (!checksum && field == sizeof(struct headers) + 6)
		checksum = 0xffff;
	return bpf_xdp_store_bytes(ctx, field, &checksum, sizeof(checksum));
}
