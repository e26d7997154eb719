#!/usr/bin/env bash
# Runs every test that needs a guest. A guest keeps about one core busy, so two run at a time.
set -uo pipefail
cd "$(dirname "$0")/../.." || exit
tests/vm/fetch.sh || exit

first=(guest::drivers guest::bonds guest::firewall)
log=$(mktemp)
CROWFLY_TEST_GUEST=drivers tests/vm/recent/run.sh "${first[@]}" --skip long_ >"$log" 2>&1 &
status=0
tests/vm/stock/run.sh || status=1
tests/vm/recent/run.sh guest:: --skip long_ "${first[@]/#/--skip=}" || status=1
wait $! || status=1
cat "$log"
rm "$log"
exit $status
