# A metric for each class of traffic. D reaches B over fast links with a long delay, or slow links with a short one.
#
#            C ------- A          1.5 Mbit/s, 295 ms in all
#          /             \
#   h1 -- D               B -- h2
#          \             /
#            ---- E ----          64 kbit/s, 20 ms in all
#
# Unmarked packets follow bandwidth, D-C-A-B. Packets with DSCP 46 (`ping -Q 184`) follow delay, D-E-B.

defaults:
  router:
    ospf:
      topologies:
        low-delay: {id: 32, dscp: [46]}

routers: {A: {}, B: {}, C: {}, D: {}, E: {}}
hosts: {h1: {}, h2: {}}

# `cost` is 100 Mbit/s over the bandwidth; `low-delay` is the delay in milliseconds.
links:
  - {ends: [D, C], cost: 65, topology-costs: {low-delay: 10}}
  - {ends: [C, A], cost: 65, topology-costs: {low-delay: 275}}
  - {ends: [A, B], cost: 65, topology-costs: {low-delay: 10}}
  - {ends: [D, E], cost: 1562, topology-costs: {low-delay: 10}}
  - {ends: [E, B], cost: 1562, topology-costs: {low-delay: 10}}
  - {ends: [h1, D], subnet: 10.1.0.0/24}
  - {ends: [h2, B], subnet: 10.2.0.0/24}
