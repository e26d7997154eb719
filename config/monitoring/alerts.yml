# Alerting rules for Prometheus. Name this file under `rule_files`, and scrape the routers in a job called crowfly.
groups:
  - name: crowfly
    rules:
      - alert: CrowflyAway
        expr: up{job="crowfly"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "crowfly on {{ $labels.instance }} does not answer"
          description: "If it has crashed, the kernel forwards by its last routes. Read `journalctl -u crowfly`."
      - alert: CrowflyAdjacencyLost
        expr: increase(crowfly_ospf_lost_adjacencies_total[10m]) > 0 or increase(crowfly_ospf3_lost_adjacencies_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost an adjacency"
          description: "`crowfly show neighbor-log` has the cause."
      - alert: CrowflyNeighborStuck
        expr: crowfly_ospf_neighbor_state < 7 != 3 or crowfly_ospf3_neighbor_state < 7 != 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router_id }} on {{ $labels.interface }} of {{ $labels.instance }} is neither Full nor 2-Way"
          description: "`crowfly show neighbors` has the cause."
      - alert: CrowflyBfdDown
        expr: crowfly_bfd_session_state == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "BFD to {{ $labels.address }} on {{ $labels.interface }} of {{ $labels.instance }} is down"
          description: "`crowfly show bfd` has the cause."
      - alert: CrowflyLinkDown
        expr: crowfly_interface_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} is down"
          description: "Check the cable and the far end."
      - alert: CrowflyLinkFull
        expr: >-
          rate(crowfly_interface_sent_bytes_total[5m]) / crowfly_interface_speed_bytes > 0.9
          or rate(crowfly_interface_received_bytes_total[5m]) / crowfly_interface_speed_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: "`crowfly top --flows` names the heaviest talkers."
      - alert: CrowflyOverload
        expr: >-
          rate(crowfly_port_dropped_packets_total{reason=~"overload|tx_full|egress_drop"}[5m]) > 10
          or rate(crowfly_port_ring_dropped_packets_total[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} loses {{ $value | humanize }} packets a second"
          description: "A worker or an egress cannot keep up. `crowfly top` shows which."
      - alert: CrowflyRoutesRefused
        expr: increase(crowfly_mirror_errors_total[10m]) > 0 or increase(crowfly_ipv6_mirror_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} refuses routes"
          description: "The router's log names each route and the cause."
      - alert: CrowflyDrainForgotten
        expr: crowfly_drained == 1 or crowfly_interface_drained == 1
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} {{ $labels.interface }} has been drained for 12 hours"
          description: "`crowfly undrain` brings the traffic back."
      - alert: CrowflyFileDiffers
        expr: crowfly_config_file_differs == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The file of {{ $labels.instance }} is not what runs"
          description: "`crowfly reload --dry-run` shows the difference."
