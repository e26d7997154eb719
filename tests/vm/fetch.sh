#!/usr/bin/env bash
# Gets all that the guests need, so that they can then start side by side.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/vm/common.sh

fetch_stock
fetch_recent
fetch_busybox
find_qemu
