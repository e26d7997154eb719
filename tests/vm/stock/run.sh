#!/usr/bin/env bash
# Boots Linux 6.1, the oldest kernel that crowfly supports, and runs guest.sh in it. The guest's four virtio
# NICs are joined in pairs, and to nothing else.
# CROWFLY names a binary to test in place of a fresh debug build.
set -euo pipefail
cd "$(dirname "$0")/../../.."
. tests/vm/common.sh

tests=$(test_binary fib)
: "${CROWFLY:=$work/../debug/crowfly}"

fetch_stock
root=$work/stock
begin_root "$root" tests/vm/stock/init
ln -s /run "$root/var/run"
ln -s bin "$root/sbin"
(
    cd "$unpacked"
    cp -r --parents -t "$root" lib/modules/*/kernel/{drivers/{virtio,net/{virtio_net.ko,tun.ko,net_failover.ko,wireguard}},\
crypto/crc32c*,lib/libcrc32c.ko,net/{core,8021q,802,llc,sched,ipv4/udp_tunnel.ko,ipv6/ip6_udp_tunnel.ko},lib/crypto,\
net/{netfilter/{nf_{tables,conntrack,conntrack_netlink,nat},nfnetlink,nft_{ct,masq,chain_nat}}.ko,ipv?/netfilter/nf_defrag*},\
arch/x86/crypto/{chacha,poly1305,curve25519}*}
)
for program in "$CROWFLY" "$tests" "$(command -v ip)" "$(command -v bird)" "$(command -v iperf3)" "$(command -v nft)" "$unpacked/usr/bin/wg"; do
    install -s "$program" "$root/bin"
    ldd "$program" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$root"
done
mv "$root/bin/${tests##*/}" "$root/bin/fib-tests"
# The guest has no compiler, so the test leaves it the object that a current clang makes.
as_root=()
[[ $EUID == 0 ]] || as_root=(sudo)
"${as_root[@]}" env CROWFLY_TEST_OBJECT="$root/etc/port.o" "$tests" --quiet programs::every_variant_from >/dev/null
"$root/bin/busybox" depmod -b "$root" "$release"
cp tests/vm/stock/{guest.sh,network.sh,crowfly.yaml,bird.conf} bench/pktgen/send.sh "$root/etc"

nics=()
for nic in 0 1 2 3; do
    nics+=(-netdev "hubport,id=n$nic,hubid=$((nic / 2))" -device "virtio-net-pci,netdev=n$nic,romfile=")
done
boot "$root" "$unpacked"/boot/vmlinuz-* "${nics[@]}"
