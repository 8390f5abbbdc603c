#!/usr/bin/env bash
# Runs the real servers that the tests use, on free loopback ports: Swift with its
# S3 API, Ceph's gateway, OpenSSH and, if asked, Keystone. Needs root; installs what is missing.
#
#   eval "$(scripts/services.sh start DIR [--keystone])"
#   scripts/services.sh stop DIR
#
# DIR is a new scratch directory. The variables are also left in DIR/env.
set -euo pipefail

scripts=$(dirname "$(realpath "$0")")
for part in packages process swift ceph openssh keystone; do
  source "$scripts/lib/$part.sh"
done

fail() {
  echo "services.sh: $1" >&2
  exit "${2:-1}"
}

publish() { # NAME VALUE...
  printf 'export %s=%q\n' "$@" >>"$dir/env"
}

start() {
  ((EUID == 0)) || fail "needs root; plain 'go test ./...' does not"
  [[ -z $(ls -A "$dir" 2>/dev/null) ]] || fail "$dir is not empty; name a new directory"

  install_packages swift swift-proxy swift-account swift-container swift-object memcached \
    radosgw ceph-mon ceph-osd openssh-server openssh-client
  [[ -z $keystone ]] || install_packages python3-keystone python3-keystonemiddleware

  mkdir -p "$dir"
  chmod 700 "$dir"
  exec 4>&2 # the trap may run within the redirection below
  trap 'tail -n 30 "$dir/setup.log" >&4; stop_launched' EXIT
  {
    start_swift
    [[ -z $keystone ]] || start_keystone
    start_ceph
    start_openssh
  } >"$dir/setup.log" 2>&1
  trap - EXIT

  cat "$dir/env"
}

usage='usage: services.sh start DIR [--keystone] | stop DIR'
(($# == 2)) || [[ $# == 3 && $3 == --keystone ]] || fail "$usage" 2
dir=$(realpath -m "$2")
keystone=${3-}

case $1 in
  start) start ;;
  stop) stop_launched ;;
  *) fail "$usage" 2 ;;
esac
