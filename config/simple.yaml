# A router with an uplink and a LAN. Only `interfaces` is required; docs/configuration.md lists every key.

router-id: 10.255.0.1            # default: the highest loopback address, else the highest of any interface

interfaces:
  eth0:
    address: 10.0.1.1/30         # leave this out to use the addresses that the interface already has
    ospf:
      area: 0
      network: point-to-point    # no election, so the adjacency forms at once
      cost: 10
  eth1:
    address: 192.0.2.1/24
    ospf: {area: 0, passive: true}   # advertised, but no hellos are sent to the hosts
  eth2: {}                       # forwards, without OSPF
