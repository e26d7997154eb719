# The router in the guest. guest.sh adds the engine. The dead interval allows for slow emulation.
router-id: 10.9.0.9
interfaces:
  eth0: {address: 10.0.1.1/24, ospf: {passive: true}}
  eth0.10: {address: 10.0.10.1/24, filter: {in: edge}, ospf: {passive: true}}
  eth0.20: {address: 10.0.20.1/24, port: false, filter: {in: edge}, ospf: {passive: true}}
  eth2:
    address: 10.0.2.1/24
    ospf: {network: point-to-point, hello-interval: 1, dead-interval: 20, bfd: {interval-ms: 1000, multiplier: 20}}
  wg0: {address: 10.0.3.1/24, ospf: {network: point-to-point, hello-interval: 1, dead-interval: 20}}
filters:
  edge:
    - {action: deny, protocol: icmp, icmp-type: echo-request, destination: [10.0.2.2, 1.0.0.0/8, 3.0.0.0/8, 5.0.0.0/8, 7.0.0.0/8]}
    - {action: permit}
ospf:
  stub-router: {on-shutdown: 0}
