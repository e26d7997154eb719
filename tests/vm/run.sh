#!/usr/bin/env bash
# Boots Debian's stock kernel under QEMU and runs guest.sh in it. Needs neither KVM nor a network:
# the guest's four virtio NICs are joined in pairs, and to nothing else.
# CROWFLY names a binary to test in place of a fresh debug build.
set -euo pipefail
cd "$(dirname "$0")/../.."
PATH=$PATH:/usr/sbin:/sbin

target=${CARGO_TARGET_DIR:-target}
work=$(realpath -m "$target/vm")
root=$work/root

.ci/install qemu-system-x86 cpio iproute2 bird2 iperf3
if [[ -z ${CROWFLY:-} ]]; then
    cargo build --locked
    CROWFLY=$target/debug/crowfly
fi

# These are unpacked and not installed, so the host keeps its own kernel and busybox.
kernel=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }')
[[ -n $kernel ]] || { echo "apt knows no linux-image-amd64: this needs Debian, after apt-get update" >&2; exit 1; }
unpacked=$work/$kernel
if [[ ! -d $unpacked ]]; then
    rm -rf "$work/download"
    mkdir -p "$work/download/files"
    (
        cd "$work/download"
        apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$kernel" busybox-static wireguard-tools
        dpkg-deb --fsys-tarfile linux-image-*.deb | tar -xC files --wildcards './boot/vmlinuz-*' \
            '*/drivers/virtio/*' '*/drivers/net/virtio_net.ko*' '*/drivers/net/tun.ko*' '*failover.ko*' \
            '*/net/core/pktgen.ko*' '*/net/8021q/*' '*/net/802/*' '*/net/llc/*' '*/net/sched/*' \
            '*/wireguard/*' '*udp_tunnel.ko*' '*/lib/crypto/*' '*/x86/crypto/'{chacha,poly1305,curve25519}'*'
        dpkg-deb -x busybox-static_*.deb files
        dpkg-deb -x wireguard-tools_*.deb files
    )
    mv "$work/download/files" "$unpacked"
    rm -rf "$work/download"
fi

rm -rf "$root"
mkdir -p "$root"/{bin,dev,etc,lib,proc,run,sys,tmp,var}
ln -s /run "$root/var/run"
ln -s bin "$root/sbin"
cp -r "$(find "$unpacked" -type d -path '*/lib/modules')" "$root/lib"
install "$CROWFLY" "$work/crowfly"
for program in "$work/crowfly" "$(command -v ip)" "$(command -v bird)" "$(command -v iperf3)" "$unpacked/usr/bin/wg"; do
    install -s "$program" "$root/bin"
    ldd "$program" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$root"
done
install "$(find "$unpacked" -type f -path '*/bin/busybox')" "$root/bin"
"$root/bin/busybox" depmod -b "$root" "${kernel#linux-image-}"
install tests/vm/init "$root"
cp tests/vm/{guest.sh,network.sh,crowfly.yaml,bird.conf} bench/pktgen/send.sh "$root/etc"
(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"

nics=()
for nic in 0 1 2 3; do
    nics+=(-netdev "hubport,id=n$nic,hubid=$((nic / 2))" -device "virtio-net-pci,netdev=n$nic,romfile=")
done
timeout --foreground 1200 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 1536 -nodefaults -display none -no-reboot \
    -serial stdio -kernel "$unpacked"/boot/vmlinuz-* -initrd "$work/initrd" "${nics[@]}" \
    -append 'console=ttyS0 quiet panic=-1 mitigations=off no_timer_check' </dev/null 2>&1 |
    sed -u 's/\r//; /not connected to host network/d' | tee "$work/console.log"

grep -qE '^[1-9][0-9]* passed, 0 failed$' "$work/console.log"
