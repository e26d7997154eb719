# An area border router: the backbone, a normal area with a virtual link across it, and a totally stubby area.

router-id: 10.255.0.2

interfaces:
  lo:
    address: 10.255.0.2/32
    ospf: {area: 0}
  eth0:
    address: 10.0.0.2/24
    ospf:
      area: 0
      priority: 100              # the highest becomes the designated router
      bfd: {interval-ms: 50}     # notices a silent failure in 3 x 50 ms
      authentication:
        keys:
          # `secret-file: PATH` keeps a secret out of this file.
          - {id: 1, algorithm: hmac-sha-256, secret: change-me}
  10.1.0.0/16:                   # every interface with an address in this prefix
    ospf: {area: 1}
  branch*:                       # every interface whose name fits
    ospf: {area: 2, network: point-to-point}

ospf:
  areas:
    1:
      ranges:
        - {prefix: 10.1.0.0/16}                        # other areas see this one route
        - {prefix: 10.1.255.0/24, advertise: false}    # and nothing of the links in here
      virtual-links:
        - {router-id: 10.255.0.9}                      # a border router at the far side of area 1
    2:
      type: stub
      no-summary: true           # the branches get a default route and nothing else
      default-cost: 10
  stub-router: {on-startup: 30}  # carries no transit traffic for its first 30 s
