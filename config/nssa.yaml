# A router inside an NSSA that brings in a partner's networks. The area's border router passes them on.

router-id: 10.255.0.3

interfaces:
  lo:
    address: 10.255.0.3/32       # becomes the forwarding address of its type-7 LSAs
    ospf: {area: 3}
  eth0:
    address: 10.3.0.1/31
    ospf: {area: 3, network: point-to-point}
  eth1:
    address: 203.0.113.1/30      # towards the partner

static-routes:
  - {prefix: 198.51.100.0/25, via: 203.0.113.2}
  - {prefix: 198.51.100.128/25, via: 203.0.113.2}
  - {prefix: 192.168.0.0/16, blackhole: true}

ospf:
  areas:
    3: {type: nssa}              # every router of the area must agree
  redistribute:
    static:
      metric: 50
      metric-type: 1             # type 1 adds the cost of getting here
      tag: 65001
      deny: [192.168.0.0/16]
    kernel:                      # routes that a BGP daemon or an operator put in the kernel
      permit: [172.16.0.0/12]
  summaries:
    - {prefix: 198.51.100.0/24}  # one LSA in place of the two static routes
