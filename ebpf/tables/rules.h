/* Following `ip rule` through several tables. src/fib/rules.rs reads the same steps. */
#pragma once

#include "lib/state.h"
#include "tables/locals.h"
#include "tables/routes.h"

static __always_inline __u32 rule_count(__u64 bank, bool is_ipv6)
{
	return routes.roots[bank].rule_counts[is_ipv6];
}

/* Those of a family, or none if their page is missing. */
static __always_inline const struct rule_step *steps_of(__u64 bank, bool is_ipv6)
{
	const struct rule_step *steps = page_of(BANKS_AT + bank * BANK_BYTES + RULES_AT);

	return steps ? steps + is_ipv6 * RULE_STEPS : 0;
}

static __always_inline bool has_rule_ports(const struct rule_step *step, const struct rule_facts *facts)
{
	/* Below the first port a difference is negative. Without branches the verifier has fewer ways to walk. */
	__s64 signs = 0;

	EACH_WORD(side, 2)
		signs |= ((__s64)facts->ports[side] - step->ports[side][0]) | ((__s64)step->ports[side][1] - facts->ports[side]);
	return signs >= 0;
}

/* The first step from a place on that matches, RULE_STEPS if none does, or -1. */
static __always_inline int next_match(const struct rule_facts *facts, __u64 bank, __u64 place, const bool is_ipv6)
{
	const struct rule_step *steps = steps_of(bank, is_ipv6);
	const __u64 count = rule_count(bank, is_ipv6);

	if (!steps)
		return -1;
#pragma nounroll
	for (int tried = 0; tried < RULE_STEPS && place < count; tried++, place++) {
		const struct rule_step *step = steps + within(place, RULE_STEPS);
		__u64 difference = 0;

		if (facts->is_opaque && step->asks_transport)
			return -1;
		EACH_WORD(word, is_ipv6 ? RULE_WORDS : 2)
			difference |= (facts->words[word] & step->terms[word][1]) ^ step->terms[word][0];
		if (!difference && has_rule_ports(step, facts) ? !step->is_inverted : step->is_inverted)
			return place;
	}
	return RULE_STEPS;
}

/* Not static, so that the verifier walks each loop once. The facts of IPv4 come as numbers, which take no stack. */
__noinline int next_ipv4_match(__u64 first, __u64 addresses, __u64 rest, __u64 bank, __u64 place)
{
	const struct rule_facts facts = { .words = { first, addresses }, .ports = { rest, rest >> 16 }, .is_opaque = rest >> 32 };

	return HAS(RULES) ? next_match(&facts, within(bank, 2), place, false) : -1;
}

__noinline int next_ipv6_match(const struct rule_facts *facts, __u64 bank, __u64 place)
{
	return HAS(RULES) && HAS(IPV6) && facts ? next_match(facts, within(bank, 2), place, true) : -1;
}

static __always_inline __u64 rest_of(const struct rule_facts *facts)
{
	return facts->ports[0] | (__u64)facts->ports[1] << 16 | (__u64)facts->is_opaque << 32;
}

/* The group that the rules give a packet, or -1 if a worker must find it. */
static __always_inline int follow_rules(const struct rule_facts *facts, __u64 bank, const bool is_ipv6)
{
	const struct rule_step *steps = steps_of(bank, is_ipv6);
	/* The first step is for local addresses, which `classify` has dealt with if it knows them all. */
	__u64 place = !(is_ipv6 ? locals.has_more_ipv6 : locals.has_more);

	/* Linux 6.1 loses track of a narrower counter on the stack. */
#pragma nounroll
	for (__u64 matches = 0; steps && matches < MOST_MATCHES; matches++) {
		const int found = is_ipv6 ? next_ipv6_match(facts, bank, place) :
					    next_ipv4_match(facts->words[0], facts->words[1], rest_of(facts), bank, place);
		if (found < 0 || found >= RULE_STEPS)
			return found < 0 ? -1 : 0;

		const struct rule_step *step = steps + within(found, RULE_STEPS);
		if (step->deed == DEED_END)
			return step->target;
		if (step->deed == DEED_JUMP) {
			place = step->target;
			continue;
		}
		const __s64 leaf = is_ipv6 ? leaf_in(step->target, bank, (const __be32 *)&facts->words[3], true) :
					     ipv4_leaf_of(step->target, bank, facts->words[1] >> 32);
		if (leaf < 0 || routes.roots[bank].ranks[within(leaf, GROUPS)] >= step->least_rank)
			return leaf;
		place = found + 1;
	}
	return -1;
}

__noinline int follow_ipv4_rules(__u64 first, __u64 addresses, __u64 rest, __u64 bank)
{
	const struct rule_facts facts = { .words = { first, addresses }, .ports = { rest, rest >> 16 }, .is_opaque = rest >> 32 };

	return HAS(RULES) ? follow_rules(&facts, within(bank, 2), false) : -1;
}

__noinline int follow_ipv6_rules(const struct rule_facts *facts, __u64 bank)
{
	return HAS(RULES) && HAS(IPV6) && facts ? follow_rules(facts, within(bank, 2), true) : -1;
}
