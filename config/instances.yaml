# One router in two OSPF domains, passing routes both ways. Each domain has its own databases and areas.

router-id: 10.255.0.4

interfaces:
  eth0:
    address: 10.0.4.1/24
    ospf: {area: 0}                      # in the default instance, which `ospf` configures
  eth1:
    address: 172.20.0.1/24
    ospf: {instance: partner, area: 0}

ospf:
  redistribute:
    instances:
      partner: {metric: 100, permit: [172.20.0.0/14]}

instances:
  partner:                               # takes the same keys as `ospf`
    router-id: 172.20.255.1
    distance: 120                        # our own domain, at 110, wins a prefix that both offer
    redistribute:
      instances:
        # What crosses is tagged, so that a second border router does not send it back.
        default: {metric: 100, permit: [10.0.0.0/8]}
