# The router under test, for TRex or pktgen. Change the interfaces and CPUs to yours.
# The addresses are from 198.18.0.0/15, which RFC 2544 sets aside for benchmarks.
dataplane:
  engine: af_xdp
  cpus: [1]
interfaces:
  eth0: {address: 198.18.0.1/30}    # to the tester's port 0, 198.18.0.2
  eth1: {address: 198.19.0.1/30}    # to the tester's port 1, 198.19.0.2
static-routes:
  - {prefix: 198.18.128.0/17, via: 198.18.0.2}
  - {prefix: 198.19.128.0/17, via: 198.19.0.2}
