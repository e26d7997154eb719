#!/bin/sh
# The checks inside the guest, once for each engine, on the network of network.sh.
# shellcheck disable=SC2317 # most functions are called through `check`
set -u

SERVER=10.9.0.1
passed=0
failed=0

inside() { /bin/ip netns exec "$@"; }

# check SENTENCE COMMAND...
check() {
    sentence=$1
    shift
    if "$@" >/tmp/output 2>&1; then
        passed=$((passed + 1))
        echo "ok      $engine: $sentence"
    else
        failed=$((failed + 1))
        echo "FAILED  $engine: $sentence"
        tail -n 60 /tmp/output
        return 1
    fi
}

eventually() {
    deadline=$(($(date +%s) + 90))
    until "$@"; do
        [ "$(date +%s)" -lt $deadline ] && kill -0 "$router" || return 1
        sleep 1
    done
}

# The sum of a counter over all ports.
counter() { crowfly show counters --json | awk -v key="\"$1\":" '$1 == key { sum += $2 } END { print sum + 0 }'; }

# snmp NAMESPACE GROUP FIELD
snmp() {
    inside "$1" cat /proc/net/snmp | awk -v group="$2:" -v field="$3" '
        $1 == group { for (i = 2; i <= NF; i++) if (column == i) print $i; else if ($i == field) found = i; column = found }'
}

is_native() { /bin/ip link show eth0 | grep -w xdp && /bin/ip link show eth2 | grep -w xdp; }
is_full() { crowfly show neighbors | grep -E "^$1 .* Full"; }
bfd_shares_its_port() { crowfly show bfd | grep -E " Up +Up " && ! grep ":0EC8 " /proc/net/udp; }
reaches() { inside "$1" ping -c 1 -W 2 "$2"; }
tcp() { inside "$1" timeout 120 iperf3 --client $SERVER --bytes 2M --window 128K --connect-timeout 20000 ${2:+"$2"}; }

# grows COUNTER LEAST COMMAND...
grows() {
    name=$1 least=$2
    shift 2
    before=$(counter "$name")
    "$@" || return 1
    growth=$(($(counter "$name") - before))
    echo "$name grew by $growth"
    [ $growth -ge "$least" ]
}

# Two megabytes are some 1,400 segments. Those still in a buffer when iperf3 ends are never sent, so the window is small.
tcp_is_forwarded() { grows "$fast_path" 700 tcp left && grows "$fast_path" 700 tcp left --reverse; }
tcp_both_ways() { eventually reaches "$1" $SERVER && tcp "$1" && tcp "$1" --reverse; }
ttl_expires() { inside left traceroute -n -q 2 -m 1 $SERVER | grep ' 1  *10\.0\.1\.1 '; }

# The echo from `left` follows the others through the same NICs, so it arrives after any that leaked.
foreign_vlan_is_not_routed() {
    before=$(snmp right Icmp InEchos)
    inside vlan30 ping -c 3 -W 1 $SERVER | grep '3 packets transmitted' && reaches left $SERVER &&
        [ "$(snmp right Icmp InEchos)" -eq $((before + 1)) ]
}

# One VLAN takes the fast path, and the other the kernel's.
filter_denies() {
    ! reaches vlan10 10.0.2.2 && ! reaches vlan20 10.0.2.2 && reaches left 10.0.2.2 && crowfly show filters | grep -E '^1 +deny +2 '
}

has_received() { [ "$(snmp right Udp NoPorts)" -ge "$1" ]; }

pktgen() {
    inside left sh /etc/send.sh --interface eth1 --router-mac "$(cat /sys/class/net/eth0/address)" \
        --source 10.0.1.2 --count 2000 --rate 500 "$@"
}

# Emulation can starve a ring for a moment, so a tenth may be lost.
pktgen_arrives() {
    wanted=$(($(snmp right Udp NoPorts) + 1800))
    pktgen --destination $SERVER && eventually has_received $wanted
}

# Packets for VLAN 10 come back on the NIC that they left by, beside a few hellos.
pktgen_counts() {
    pktgen --destination 10.0.10.2-10.0.10.2 --size 1518 --receiver eth1 >/tmp/report &&
        cat /tmp/report && grep -E '^eth1 received (1[89]|20)[0-9]{2} ' /tmp/report
}

pktgen_needs_a_target() { pktgen 2>&1 | grep -e '--destination is required'; }

masquerade() {
    nft 'table ip edge {
        chain forward { type filter hook forward priority 0; policy drop; ct state established accept; iifname eth0 accept; }
        chain hide { type nat hook postrouting priority 100; oifname eth2 masquerade; }
    }' && eventually follows_flows && eventually tcp_is_forwarded
}
follows_flows() { crowfly show interfaces --json | grep '"flows"'; }

stops_cleanly() {
    kill "$router" && wait "$router" && ! /bin/ip link show | grep xdp && [ -z "$(/bin/ip route show proto ospf)" ]
}

kernel_is_calm() { ! dmesg | grep -E -A 12 'WARNING:|BUG:|Oops'; }

test_engine() {
    { cat /etc/crowfly.yaml && echo "dataplane: {engine: $engine, fast-flows: true}"; } >/run/crowfly.yaml
    crowfly run --config /run/crowfly.yaml --state-dir /run/state 2>/tmp/router.log &
    router=$!
    check "the verifier accepts the program and the router starts" eventually crowfly show interfaces || return
    check "the program runs in the virtio driver" is_native
    check "OSPF comes up with BIRD" eventually is_full $SERVER
    check "BFD comes up, and leaves port 3784 free" eventually bfd_shares_its_port
    check "a host reaches an address that OSPF learned" eventually reaches left $SERVER
    check "TCP crosses both ways, counted as $fast_path" tcp_is_forwarded
    check "an expiring TTL is answered" ttl_expires
    check "a VLAN on the fast path carries TCP" tcp_both_ways vlan10
    check "a VLAN on the kernel's path carries TCP" tcp_both_ways vlan20
    check "two VLANs on one NIC reach each other" eventually reaches vlan10 10.0.20.2
    check "a VLAN without a subinterface is not routed" foreign_vlan_is_not_routed
    check "a filter denies on both paths" filter_denies
    check "OSPF comes up over WireGuard" eventually is_full 10.9.0.2
    check "TCP crosses from WireGuard to a port and back" tcp_both_ways tunnel
    check "pktgen's packets arrive, counted as $fast_path" grows "$fast_path" 1800 pktgen_arrives
    check "the pktgen script counts what comes back" pktgen_counts
    check "the pktgen script has no default target" pktgen_needs_a_target
    check "TCP skips a stateful firewall and a masquerade, once their module has come" masquerade
    crowfly show interfaces
    crowfly show counters
    nft delete table ip edge
    check "the router stops, and leaves no program or route" stops_cleanly
    check "the kernel logged no fault" kernel_is_calm
}

echo "Linux $(uname -r)"
sh /etc/network.sh || exit
inside right iperf3 --server --bind $SERVER --daemon
for engine in af_xdp xdp; do
    if [ $engine = xdp ]; then fast_path=forwarded_in_driver; else fast_path=forwarded; fi
    failed_before=$failed
    test_engine
    # A refusal by the verifier is in here.
    [ $failed -eq $failed_before ] || tail -n 200 /tmp/router.log
done
# This loads conntrack, which the first router is to start without.
engine=program
check "every variant loads with stack to spare, from both compilers" \
    env CROWFLY_TEST_OBJECT=/etc/port.o fib-tests --nocapture --test-threads 1 programs::every_variant &&
    grep -E 'bytes of stack|^test ' /tmp/output
echo "$passed passed, $failed failed"
