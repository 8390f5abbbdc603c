#!/usr/bin/env bash
# Runs the tests with the race detector, on real mounts and real servers, which
# it starts on loopback and stops again. Needs root; installs what is missing.
#
#   scripts/test.sh [--keystone] [ARGUMENT...]
#
# The arguments go to `go test`. Unless one names a package, all are tested.
set -euo pipefail

cd "$(dirname "$(realpath "$0")")/.."
source scripts/lib/packages.sh

service_flags=()
test_arguments=()
packages=(./archive ./internal/testing/e2e ./...) # the slowest first, so that no core waits at the end
for argument in "$@"; do
  case $argument in
    --keystone)
      service_flags=(--keystone)
      argument=-tags=keystone
      ;;
    . | ./*) packages=() ;;
  esac
  test_arguments+=("$argument")
done

# The race detector needs a C compiler, though the product does not.
install_packages fuse3 rclone rsync sqlite3 fio attr acl samba smbclient exfatprogs exfat-fuse git chromium gcc libc6-dev

scratch=$(mktemp -d)
trap 'scripts/services.sh stop "$scratch"; rm -rf "$scratch"' EXIT
scripts/services.sh start "$scratch" "${service_flags[@]}" >/dev/null
source "$scratch/env"

CGO_ENABLED=1 go test -race -count=1 -timeout=60m "${packages[@]}" "${test_arguments[@]}"
