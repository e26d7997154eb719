#!/usr/bin/env bash
# Boots a recent Linux with real NIC drivers, and runs forwarding tests in it: those under `guest::`, or those
# that the arguments select. With CROWFLY_TEST_NICS=igb, tests that would use veth use igb.
#
# Guests that run side by side each need a name in CROWFLY_TEST_GUEST.
#
# The guest sees this machine's files read-only, so it has the same tools. Its NICs are joined in pairs, and to
# nothing else. tests/forwarding/cables.rs finds them by their MAC addresses.
set -euo pipefail
cd "$(dirname "$0")/../../.."
. tests/vm/common.sh

tests=$(test_binary forwarding)

fetch_recent
root=$work/${CROWFLY_TEST_GUEST:-recent}
begin_root "$root" tests/vm/recent/init
modprobe -d "$unpacked/usr" -S "$release" --show-depends -a virtio_pci 9pnet_virtio 9p |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
    name=$(basename "$module" .xz)
    xz -dcf "$module" >"$root/lib/$name"
    echo "/lib/$name"
done >"$root/etc/modules"
# The guest mounts its own /tmp, where the checkout may lie.
{
    echo "$PWD"
    realpath "$work/.."
} >"$root/etc/folders"
[[ $# -gt 0 ]] || set -- guest:: --skip long_
{
    printf 'export CROWFLY_TEST_NICS=%q\n' "${CROWFLY_TEST_NICS:-veth}"
    printf '%q ' exec bash "$PWD/tests/vm/recent/guest.sh" "$unpacked/usr" "$tests" "$@"
} >"$root/etc/command"

devices=(-virtfs "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap")
nic=0
for model in igb igb igb virtio virtio e1000; do
    for end in 0 1; do
        pair=$((nic / 2))
        wiring=netdev=n$nic,mac=52:54:00:00:0$pair:0$end,romfile=
        devices+=(-netdev "hubport,id=n$nic,hubid=$pair")
        [[ $model == e1000 ]] || devices+=(-device "pcie-root-port,id=r$nic,chassis=$((nic + 1))")
        case $model in
        igb) devices+=(-device "igb,bus=r$nic,$wiring") ;;
        # Zero-copy takes the DMA API, which virtio uses only behind an IOMMU.
        virtio) devices+=(-device "virtio-net-pci,bus=r$nic,disable-legacy=on,iommu_platform=on,$wiring") ;;
        e1000) devices+=(-device "e1000,$wiring") ;;
        esac
        nic=$((nic + 1))
    done
done
boot "$root" "$(find "$unpacked" -type f -name 'vmlinuz*')" "${devices[@]}"
