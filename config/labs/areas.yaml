# A backbone LAN, a stub area behind a range, and an NSSA that brings in a static route.
#
#   h1 -- branch ---- abr1 ==+== abr2 ---- edge -- h2
#                            |
#        area 1 (stub)      core        area 2 (NSSA)

routers:
  core:
    ospf:
      default-route: {always: true}
  abr1:
    ospf:
      areas:
        1: {type: stub, ranges: [{prefix: 10.1.0.0/16}]}
  abr2:
    ospf:
      areas:
        2: {type: nssa}
  branch:
    ospf:
      areas:
        1: {type: stub}
  edge:
    static-routes:
      - {prefix: 198.51.100.0/24, via: 10.2.0.2}
    ospf:
      areas:
        2: {type: nssa}
      redistribute:
        static: {metric: 20}

hosts: {h1: {}, h2: {}}

links:
  - {ends: [core, abr1, abr2], name: backbone}   # more than two ends make a LAN
  - {ends: [abr1, branch], area: 1, subnet: 10.1.255.0/30}
  - {ends: [h1, branch], area: 1, subnet: 10.1.0.0/24}
  - {ends: [abr2, edge], area: 2}
  - {ends: [h2, edge], area: 2, subnet: 10.2.0.0/24}
