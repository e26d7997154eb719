#!/bin/sh
# Sends a fixed number of UDP packets through a router with the kernel's pktgen. There is no default target.
set -eu

usage() {
    cat <<'END'
usage: send.sh --interface NAME --router-mac MAC --source ADDRESS --destination ADDRESS[-ADDRESS] --count PACKETS
               [--size BYTES] [--rate PPS] [--flows N] [--threads N] [--vlan ID] [--receiver NAME]

  --source, --destination
              both IPv4 or both IPv6. An IPv6 range is the first and the last address of a prefix
  --size      of a frame with its checksum, up to 9018. The least, which is the default, is 64 for IPv4
              and 82 for IPv6, and 4 more with a tag
  --vlan      the ID of an 802.1Q tag
  --rate      packets a second over all threads (default: as fast as possible)
  --flows     UDP source ports, so that RSS can spread the load (default 1024)
  --threads   one CPU and one transmit queue each (default 1)
  --receiver  this machine's interface on the far side of the router, to count what comes back
END
}

refuse() {
    echo "send.sh: $1 (see --help)" >&2
    exit 2
}

fail() {
    echo "send.sh: $1" >&2
    exit 1
}

# matches OPTION VALUE PATTERN WHAT. The values become commands to pktgen, which ignores what it cannot read.
matches() {
    [ -n "$2" ] || refuse "$1 is required"
    [ "$(printf '%s\n' "$2" | grep -Ex "$3" | head -n 1)" = "$2" ] || refuse "$1 takes $4"
}

# within OPTION VALUE LEAST MOST
within() {
    matches "$1" "$2" '0|[1-9][0-9]{0,14}' "a number from $3 to $4"
    if [ "$2" -lt "$3" ] || [ "$2" -gt "$4" ]; then refuse "$1 takes a number from $3 to $4"; fi
}

interface='' mac='' source='' destination='' count='' receiver='' size='' vlan='' rate=0 flows=1024 threads=1
while [ $# -gt 0 ]; do
    case $1 in
    -h | --help) usage && exit ;;
    --interface) interface=${2:-} ;;
    --router-mac) mac=${2:-} ;;
    --source) source=${2:-} ;;
    --destination) destination=${2:-} ;;
    --count) count=${2:-} ;;
    --size) size=${2:-} ;;
    --rate) rate=${2:-} ;;
    --flows) flows=${2:-} ;;
    --threads) threads=${2:-} ;;
    --vlan) vlan=${2:-} ;;
    --receiver) receiver=${2:-} ;;
    *) refuse "unknown option $1" ;;
    esac
    [ $# -ge 2 ] || refuse "$1 needs a value"
    shift 2
done

byte='(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])'
address="$byte(\\.$byte){3}" family=IPv4 least=64
case $source in *:*) address='[[:xdigit:]]{1,4}(::?[[:xdigit:]]{1,4}){0,7}(::)?' family=IPv6 least=82 ;; esac
if [ -n "$vlan" ]; then
    within --vlan "$vlan" 1 4094
    least=$((least + 4))
fi
matches --interface "$interface" '[[:alnum:]_.-]{1,15}' "an interface's name"
matches --router-mac "$mac" '[[:xdigit:]]{2}(:[[:xdigit:]]{2}){5}' "a MAC address such as 02:00:00:00:00:01"
matches --source "$source" "$address" "an $family address"
matches --destination "$destination" "$address(-$address)?" "an $family address, or the first and last of a range"
within --threads "$threads" 1 1024
# To pktgen, a count of 0 means for ever.
within --count "$count" "$threads" 100000000000
within --size "${size:=$least}" $least 9018
within --flows "$flows" 1 64000
[ "$rate" = 0 ] || within --rate "$rate" "$threads" 1000000000
for name in "$interface" ${receiver:+"$receiver"}; do
    [ -r "/sys/class/net/$name/statistics/rx_packets" ] || fail "there is no interface $name"
done

pktgen=/proc/net/pktgen
[ -d $pktgen ] || modprobe pktgen || fail "this kernel has no pktgen, or you are not root"
[ -w $pktgen/pgctrl ] || fail "run this as root"
[ -e $pktgen/kpktgend_$((threads - 1)) ] || fail "there are fewer than $threads CPUs"
[ -e "/sys/class/net/$interface/queues/tx-$((threads - 1))" ] || fail "$interface has fewer than $threads queues"
# Starting would send whatever else is set up, too.
! grep -qE '^(Running|Stopped): +[^ ]' $pktgen/kpktgend_* || fail "pktgen is in use: echo reset >$pktgen/pgctrl"

# tell FILE COMMAND...
tell() {
    file=$pktgen/$1
    shift
    for command; do
        if ! echo "$command" >"$file" || ! grep -q '^Result: OK' "$file"; then fail "pktgen refused: $command"; fi
    done
}

received() { if [ -n "$receiver" ]; then cat "/sys/class/net/$receiver/statistics/rx_packets"; else echo 0; fi; }

trap 'echo reset >$pktgen/pgctrl' EXIT
trap 'exit 1' HUP INT TERM
for thread in $(seq 0 $((threads - 1))); do
    tell "kpktgend_$thread" "add_device $interface@$thread"
    tell "$interface@$thread" "count $(((count + thread) / threads))" "pkt_size $((size - 4))" "flag NO_TIMESTAMP" \
        "queue_map_min $thread" "queue_map_max $thread" "dst_mac $mac" \
        "udp_src_min 1024" "udp_src_max $((1023 + flows))" "flag UDPSRC_RND" "udp_dst_min 9" "udp_dst_max 9"
    if [ $family = IPv4 ]; then
        tell "$interface@$thread" "src_min $source" "src_max $source" \
            "dst_min ${destination%-*}" "dst_max ${destination#*-}" "flag IPDST_RND"
    else
        tell "$interface@$thread" "src6 $source" "dst6_min ${destination%-*}" "dst6_max ${destination#*-}" "flag UDPCSUM"
    fi
    [ -z "$vlan" ] || tell "$interface@$thread" "vlan_id $vlan"
    [ "$rate" = 0 ] || tell "$interface@$thread" "ratep $((rate / threads))"
done

before=$(received)
echo start >$pktgen/pgctrl
# Some drivers refresh their counters only once a second.
[ -z "$receiver" ] || sleep 2
cat "$pktgen/$interface@"* | awk -v receiver="$receiver" -v received=$(($(received) - before)) '
    $1 == "pkts-sofar:" { sent += $2 }
    $1 ~ /^[0-9]+pps$/ { rate += $1 }
    END {
        printf "sent %.0f packets at %.0f pps\n", sent, rate
        if (receiver != "" && sent > 0)
            printf "%s received %.0f (%.3f%%), about %.0f pps\n", receiver, received, 100 * received / sent, rate * received / sent
        exit sent == 0
    }'
