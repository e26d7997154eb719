/* The addresses and the ports of a packet without options, which lie together in both families. */
#pragma once

#include "lib/headers.h"

static __always_inline __u32 address_words(bool is_ipv6)
{
	return is_ipv6 ? 4 : 1;
}

/* Where a tuple has both ports, which are its last word. */
static __always_inline __u32 ports_word(bool is_ipv6)
{
	return 2 * address_words(is_ipv6);
}

#define EACH_WORD(word, count) _Pragma("unroll") for (__u32 word = 0; word < (count); word++)
#define EACH_TUPLE_WORD(word, is_ipv6) EACH_WORD(word, ports_word(is_ipv6) + 1)

static __always_inline __u32 *tuple_of(const struct packet *packet)
{
	return (__u32 *)address_of(packet, SOURCE);
}

static __always_inline void copy_tuple(__u32 *to, const __u32 *from, bool is_ipv6)
{
	EACH_TUPLE_WORD(word, is_ipv6)
		to[word] = from[word];
}

/* That of a packet which goes the other way. */
static __always_inline void invert_tuple(__u32 *to, const __u32 *from, bool is_ipv6)
{
	const __u32 words = address_words(is_ipv6), ports = from[2 * words];

	EACH_WORD(word, words) {
		to[word] = from[words + word];
		to[words + word] = from[word];
	}
	to[2 * words] = ports << 16 | ports >> 16;
}

/* Whether two tuples differ in the address or the port of a side. */
static __always_inline bool differs_on(const __u32 *one, const __u32 *other, enum side side, bool is_ipv6)
{
	const __u32 words = address_words(is_ipv6);
	__u32 difference = (__u16)((one[2 * words] ^ other[2 * words]) >> 16 * side);

	EACH_WORD(word, words)
		difference |= one[side * words + word] ^ other[side * words + word];
	return difference;
}
