# A dual-stack edge router. Linux has made the LACP bond and its VLANs, and FRR runs BGP with the upstream.
router-id: 10.255.0.1

kernel:
  protocol: 240                                   # so that FRR resolves its next hops through OSPF's routes
  preferred-source: [10.255.0.1, 2001:db8::1]

interfaces:
  lo:
    address: [10.255.0.1/32, 2001:db8::1/128]
    ospf: {area: 0}
    ospf3: {area: 0}
  bond0.10:
    description: upstream
    address: [203.0.113.1/31, 2001:db8:ff::1/127]
    filter: {in: from-outside, out: to-outside}
  bond0.20:
    description: to the core
    address: 10.0.1.0/31
    ospf: &core {area: 0, network: point-to-point, bfd: true, prefix-suppression: true}
    ospf3: *core
  bond0.100:
    description: servers
    address: [198.51.100.1/25, 2001:db8:100::1/64]
    rp-filter: strict
    ospf: {area: 0, passive: true}
    ospf3: {area: 0, passive: true}

prefix-sets:
  ours: [198.51.100.0/24, 2001:db8::/40]
  private: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, "fc00::/7"]
  servers: [198.51.100.0/25, 2001:db8:100::/64]

# For packets in transit. BGP and the router's other traffic do not meet them.
filters:
  from-outside:
    - {action: deny, source: [ours, private], description: spoofed}
    - {action: permit, protocol: tcp, established: true}
    - {action: permit, protocol: tcp, destination: servers, destination-port: [http, https]}
    - {action: permit, protocol: udp, source-port: [dns, ntp], destination-port: 1024-65535}
    - {action: permit, protocol: [icmp, icmp6]}
  to-outside:
    - {action: permit, source: ours}

# For routes.
policies:
  internal:                                       # no other router can draw this one's outside traffic
    - {action: permit, prefix: [ours le 128, private le 128]}
  upstream-is-up:
    - {action: permit, kernel-protocol: bgp, prefix: default, interface: bond0.10}
  partners:
    - {action: permit, kernel-protocol: bgp, prefix: [192.0.2.0/24 le 26, 2001:db8:c000::/36 le 48], set: {metric: 50, tag: 64500}}

ospf: &igp
  install: internal
  default-route: {policy: upstream-is-up}
  redistribute:
    kernel: {policy: partners, max-prefixes: 1000}
ospf3: *igp
