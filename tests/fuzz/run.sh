#!/bin/sh
# Fuzzes each target in turn: tests/fuzz/run.sh [SECONDS [TARGET...]]. Needs `cargo install --locked cargo-fuzz`.
# With CROWFLY_TEST_DATA set, the capture target starts from real captures.
set -eu
cd "$(dirname "$0")"

seconds=${1:-600}
[ $# -eq 0 ] || shift
# shellcheck disable=SC2046 # one word for each target
[ $# -gt 0 ] || set -- $(cargo fuzz list --fuzz-dir .package)

for target; do
    mkdir -p "corpus/$target"
    grep "^$target " seeds.txt | while read -r _ name hex; do
        echo "$hex" | basenc --decode --base16 >"corpus/$target/$name"
    done
    if [ "$target" = capture ] && [ -n "${CROWFLY_TEST_DATA:-}" ]; then
        install -m 644 "$CROWFLY_TEST_DATA"/captures/*cap* corpus/capture
    fi
    if [ "$target" = import ]; then
        install -m 644 samples/*.conf corpus/import
    fi
    # Sanitizers need a nightly toolchain. Overflow checks and debug assertions are on.
    cargo fuzz run --fuzz-dir .package --sanitizer none --codegen-units 16 "$target" "corpus/$target" -- \
        -max_total_time="$seconds" -max_len=4096 -timeout=60 -print_final_stats=1
done
