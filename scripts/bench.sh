#!/usr/bin/env bash
# Measures fmsrfs, beside other tools where they do the same work, and prints
# Markdown tables. Needs root, 60 GB free in $TMPDIR, and an otherwise idle machine.
#
#   scripts/bench.sh [--charts DIR] [local] [everyday] [swift] [latency] [scale] [millions] [catalog] [paper]
#
# Without a name it runs the first four. --charts also draws SVG charts in DIR.
set -euo pipefail

charts=
names=()
while (($#)); do
  case $1 in
    --charts) charts=$(realpath "$2") && shift ;;
    local | everyday | swift | latency | scale | millions | catalog | paper) names+=("${1^}") ;;
    *) sed -n '2,7s/^# \?//p' "$0" >&2 && exit 2 ;;
  esac
  shift
done
((${#names[@]})) || names=(Local Everyday Swift Latency)

cd "$(dirname "$(realpath "$0")")/.."
source scripts/lib/packages.sh
install_packages fuse3 restic borgbackup rclone gocryptfs rsync

scratch=$(mktemp -d)
trap 'scripts/services.sh stop "$scratch/services"; rm -rf "$scratch"' EXIT
scripts/services.sh start "$scratch/services" >/dev/null
source "$scratch/services/env"

CGO_ENABLED=0 go build -o "$scratch/bin/fmsrfs" ./cmd/fmsrfs
go test -c -o "$scratch/bench" ./scripts/bench

# A process each, since a child's peak memory starts from its parent's.
for name in "${names[@]}"; do
  CI=true PATH=$scratch/bin:$PATH BENCH_CHARTS=$charts "$scratch/bench" -test.bench "^Benchmark$name\$" -test.benchtime 1x
done
