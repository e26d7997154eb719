#!/usr/bin/env bash
# What both guests need: Debian packages that are unpacked and not installed, QEMU, and an initial RAM disk.
# The host keeps its own kernel, busybox and package sources.

PATH=$PATH:/usr/sbin:/sbin
work=$(realpath -m "${CARGO_TARGET_DIR:-target}/vm")

# in_suite SUITE COMMAND ARGUMENT...
# Runs apt-get or apt-cache on one Debian suite, from the mirror that the machine already uses.
in_suite() {
    local suite=$1 command=$2 state=$work/apt/$1 mirror
    shift 2
    local options=(-o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=- -o "Dir::Cache=$state"
        -o "Dir::State::Lists=$state/lists" -o Dir::State::status=/dev/null -o "APT::Sandbox::User=$(id -un)")
    if [[ -z $(find "$state/updated" -mmin -60 2>/dev/null) ]]; then
        # shellcheck disable=SC2016 # apt fills in the field
        mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m 1 '/debian/$') ||
            { echo "apt has no Debian mirror among its sources, and the guests come from one" >&2; return 1; }
        mkdir -p "$state/lists/partial"
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >"$state/sources.list"
        apt-get "${options[@]}" update -qq >&2
        touch "$state/updated"
    fi
    "$command" "${options[@]}" "$@"
}

# dependencies SUITE PACKAGE PATTERN
dependencies() {
    in_suite "$1" apt-cache depends "$2" | awk -v pattern="$3" '{ gsub(/[<>]/, "") } $1 == "Depends:" && $2 ~ pattern { print $2 }'
}

# unpack FOLDER SUITE PACKAGE...
unpack() {
    local folder=$1 suite=$2 download package
    shift 2
    [[ ! -d $folder ]] || return 0
    download=$(mktemp -d "$work/download.XXXXXX")
    (cd "$download" && in_suite "$suite" apt-get download -qq "$@")
    for package in "$download"/*.deb; do
        dpkg-deb -x "$package" "$download/files"
    done
    mv "$download/files" "$folder"
    rm -rf "$download"
}

# Sets `qemu` to a command for QEMU 10 or later, whose igb works. Debian 12 has that among its backports.
find_qemu() {
    local folder=$work/qemu libraries
    if ! grep -qx VERSION_CODENAME=bookworm /etc/os-release; then
        .ci/install qemu-system-x86
        qemu=(qemu-system-x86_64)
        return
    fi
    libraries=$(for package in qemu-system-{x86,common}; do dependencies bookworm-backports "$package" '^lib'; done)
    # shellcheck disable=SC2086 # one word for each package
    .ci/install $libraries
    unpack "$folder" bookworm-backports qemu-system-{x86,common,data} seabios
    qemu=(env "QEMU_MODULE_DIR=$folder/usr/lib/x86_64-linux-gnu/qemu" "$folder/usr/bin/qemu-system-x86_64"
        -L "$folder/usr/share/qemu" -L "$folder/usr/share/seabios")
}

# This and the next set `release` to that of a kernel, and `unpacked` to the folder that holds it.
fetch_stock() {
    local kernel
    .ci/install iproute2 bird2 iperf3 nftables
    kernel=$(dependencies bookworm linux-image-amd64 '^linux-image-')
    unpacked=$work/$kernel
    unpack "$unpacked" bookworm "$kernel" wireguard-tools
    release=${kernel#linux-image-}
}

fetch_recent() {
    local image
    .ci/install kmod python3 procps
    # The archive keeps a backported kernel only for a while. After that its latest one stands in.
    release=7.3.4+deb13-amd64
    if [[ ! -d $work/linux-image-$release && -z $(in_suite trixie-backports apt-cache pkgnames "linux-binary-$release") ]]; then
        image=$(dependencies trixie-backports linux-image-amd64 '^linux-image-')
        echo "The archive no longer has Linux $release, so the guest runs ${image#linux-image-}."
        release=${image#linux-image-}
    fi
    unpacked=$work/linux-image-$release
    unpack "$unpacked" trixie-backports linux-{base,binary,modules}-"$release"
    [[ -e $unpacked/usr/lib/modules/$release/modules.dep ]] || depmod -b "$unpacked/usr" "$release"
}

# test_binary NAME
# Builds the binary of tests/NAME, and prints its path.
test_binary() {
    cargo test --locked --no-run --test "$1" --message-format json |
        grep -o "\"executable\":\"[^\"]*/deps/$1-[^\"]*" | cut -d '"' -f 4
}

# Puts the seconds since its start before each line.
timed() {
    local start=$SECONDS line
    while IFS= read -r line; do
        printf '%4d %s\n' $((SECONDS - start)) "$line"
    done
}

fetch_busybox() {
    .ci/install cpio
    unpack "$work/busybox" bookworm busybox-static
}

# begin_root ROOT INIT
begin_root() {
    fetch_busybox
    rm -rf "$1"
    mkdir -p "$1"/{bin,dev,etc,lib,proc,run,sys,tmp,var}
    install "$work/busybox/bin/busybox" "$1/bin"
    install "$2" "$1/init"
}

# boot ROOT KERNEL QEMU-OPTION...
# Needs neither KVM nor a network. Succeeds if the guest's last word is that nothing failed.
boot() {
    local root=$1 kernel=$2 qemu
    # The emulator is slow at the string instructions that Linux would choose, and at these checks of each page.
    local cpu=max,erms=off,fsrm=off,fsrs=off,la57=off,pku=off,pks=off,smap=off
    shift 2
    find_qemu
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$root.initrd"
    timeout --foreground 1200 "${qemu[@]}" -machine q35 -accel tcg -cpu "$cpu" -smp 2 -m 3072 -nodefaults -display none \
        -no-reboot -serial stdio -kernel "$kernel" -initrd "$root.initrd" "$@" \
        -append 'console=ttyS0 quiet oops=panic panic=-1 mitigations=off no_timer_check init_on_alloc=0' </dev/null 2>&1 |
        sed -u 's/\r//; /not connected to host network/d' | tee "$root.log" | timed
    grep -qE '^[1-9][0-9]* passed, 0 failed$' "$root.log"
}

mkdir -p "$work"
