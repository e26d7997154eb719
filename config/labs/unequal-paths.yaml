# Sharing load over unequal paths. A router shares only with neighbours that are strictly closer to the destination.
#
#         +------ 5 ------+
#         |               |
#   h1 -- A ----- B ----- C -- h2        every other link costs 1
#         |       |       |
#         D ----- E ------+
#
# From A to h2, the path through B costs 3 and the direct link to C makes 6, so they carry two thirds
# and one third of the flows. D is as far from h2 as A is, so it gets none, although its path costs 4.

defaults:
  router:
    ospf: {variance: 2}   # paths of up to twice the shortest cost take part
  link: {cost: 1}

routers: {A: {}, B: {}, C: {}, D: {}, E: {}}
hosts: {h1: {}, h2: {}}

links:
  - {ends: [A, B]}
  - {ends: [A, D]}
  - {ends: [B, C]}
  - {ends: [B, E]}
  - {ends: [C, E]}
  - {ends: [D, E]}
  - {ends: [A, C], cost: 5}
  - {ends: [h1, A], subnet: 10.1.0.0/24}
  - {ends: [h2, C], subnet: 10.2.0.0/24}
