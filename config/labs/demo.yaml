# Two hosts, and three routers in a triangle. Traffic takes r1-r3, and goes through r2 when that fails.
#
#              r2
#            /    \
#   h1 --- r1 ---- r3 --- h2

dual-stack: true   # 10.2.0.2 is also 2001:db8::a02:2

routers:
  r1:
    router-id: 10.255.0.1
    hostname: r1
    interfaces:
      eth2: {filter: {in: edge}}
    filters:
      edge:
        - {name: telnet, action: deny, protocol: tcp, destination-port: 23, log: true}
        - {name: dns, action: permit, protocol: udp, destination-port: 53, police: 2mbit}
        - {action: permit}
  r2: {router-id: 10.255.0.2, hostname: r2}
  r3: {router-id: 10.255.0.3, hostname: r3}

hosts:
  h1:
  h2:

links:
  - {ends: [r1, r3], cost: 10}
  - {ends: [r1, r2], cost: 10}
  - {ends: [r2, r3], cost: 10}
  - {ends: [h1, r1], subnet: 10.1.0.0/24}   # r1 is 10.1.0.1 and h1 is 10.1.0.2
  - {ends: [h2, r3], subnet: 10.2.0.0/24}

# Only `crowfly simulate` plays these. Times are seconds after the network first converges.
events:
  - {at: 10, link: [r1, r3], state: down}
  - {at: 20, link: [r1, r3], state: up}
