#!/bin/sh
# What `make web` runs in the lab of demo.yaml: some traffic, and the page of r1, for an hour at most.
set -eu

on() {
    node=$1
    shift
    exec ip netns exec "$CROWFLY_LAB-$node" "$@"
}

started=
# shellcheck disable=SC2086 # one word for each process
trap 'kill $started 2>/dev/null || true' EXIT
trap 'exit 0' INT TERM
for flow in '5201 --bitrate 40M' '443 --bitrate 12M --reverse' '53 --bitrate 3M --udp'; do
    on h2 timeout 3600 iperf3 --server --port "${flow%% *}" >/dev/null 2>&1 &
    started="$started $!"
    # shellcheck disable=SC2086 # one word for each option
    (sleep 1 && on h1 iperf3 --client 10.2.0.2 --time 3590 --port $flow) >/dev/null 2>&1 &
    started="$started $!"
done

echo "To see a failure: sudo ip -n $CROWFLY_LAB-r1 link set eth0 down. Ctrl-C ends the lab."
socket=/run/crowfly/router-$(stat -L -c %i "/run/netns/$CROWFLY_LAB-r1").sock
timeout 3600 "$CROWFLY" web --socket "$socket" "$@" &
started="$started $!"
wait $! || [ $? = 124 ]
