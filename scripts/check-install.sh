#!/usr/bin/env bash
# Checks fmsrfs as a user gets it: from the .deb, which it installs and removes
# again, and by `go install` in a fresh clone of the last commit. Each does the
# main job outside the checkout. Needs root.
set -euo pipefail

checkout=$(dirname "$(dirname "$(realpath "$0")")")
source "$checkout/scripts/lib/packages.sh"

readonly patience=120 # seconds, for any command that touches a mount

fail() {
  echo "check-install.sh: $1" >&2
  exit 1
}

# expect STATUS COMMAND... runs a command, and shows its output if the status is another.
expect() {
  local want=$1 status=0
  shift
  timeout --kill-after=10 "$patience" "$@" >"$work/output" 2>&1 </dev/null || status=$?

  ((status == want)) || fail "'$*' exited with $status, not $want:"$'\n'"$(<"$work/output")"
}

said() { # TEXT
  grep -qF -- "$1" "$work/output" || fail "'$1' is not in:"$'\n'"$(<"$work/output")"
}

# main_job FMSRFS DIR starts with no set-up, and ends on two servers of four.
main_job() {
  local fmsrfs=$1 archive=$2/archive
  export FMSRFS_HOME=$2/home
  mkdir "$2"

  expect 0 "$fmsrfs" mount "$archive"
  expect 0 cp -r "$work/files" "$archive"
  expect 0 "$fmsrfs" sync
  expect 0 "$fmsrfs" fsck

  find "$FMSRFS_HOME/servers/2" -mindepth 1 -delete
  expect 3 "$fmsrfs" fsck
  said 'repair --server 2'
  expect 0 "$fmsrfs" repair --server 2
  expect 0 "$fmsrfs" fsck --full
  expect 0 "$fmsrfs" umount "$archive"

  rm -rf "$FMSRFS_HOME"/{cache,servers/1,servers/3}
  expect 0 "$fmsrfs" mount --read-only "$archive"
  expect 0 diff -r "$work/files" "$archive/files"
  unmount_degraded "$fmsrfs" "$archive"

  unset FMSRFS_HOME
}

unmount_degraded() { # FMSRFS DIR
  timeout "$patience" "$1" umount "$2" >"$work/output" 2>&1 || (($? == 3)) || fail "umount: $(<"$work/output")"
}

check_files() {
  expect 0 dpkg --verify fmsrfs
  expect 0 /usr/bin/fmsrfs version
  said "$(dpkg-query -W -f '${Version}' fmsrfs)"

  expect 1 ldd /usr/bin/fmsrfs # which says: not a dynamic executable
  expect 0 bash -n /usr/share/bash-completion/completions/fmsrfs

  # In the package, since slim systems tell dpkg to leave man pages out.
  expect 0 dpkg-deb --contents "$deb"
  said /usr/share/man/man1/fmsrfs-mount.1.gz

  expect 0 systemd-analyze verify --man=no fmsrfs@check.service fmsrfs-backup@check.{service,timer} /usr/lib/systemd/user/fmsrfs*
  ! grep fmsrfs "$work/output" || fail 'systemd objects to the units'
}

check_fstab() { # TYPE
  local home=$work/$1/home archive=$work/$1/archive
  mkdir -p "$archive"
  expect 0 /usr/bin/fmsrfs --home "$home" init
  echo "$home $archive $1 _netdev,nofail,allow_other,cache-size=64M 0 0" >"$work/fstab"

  expect 0 mount -T "$work/fstab" "$archive"
  expect 0 mountpoint "$archive"
  expect 0 cp -r "$work/files" "$archive"
  expect 0 umount "$archive"

  # umount(8) does not wait for the daemon's drain.
  expect 0 bash -c 'until /usr/bin/fmsrfs --home "$0" status --json | grep -q "\"mounted\": *false"; do sleep 0.2; done' "$home"
  expect 0 /usr/bin/fmsrfs --home "$home" get /files "$work/$1/back"
  expect 0 diff -r "$work/files" "$work/$1/back"
}

check_unit() {
  local home=$work/unit/home archive=$work/unit/archive
  mkdir "$work/unit"
  expect 0 /usr/bin/fmsrfs --home "$home" init

  expect 0 /usr/bin/python3 "$checkout/scripts/lib/supervise.py" "$work/unit/notify" \
    "cp -r '$work/files' '$archive'" /usr/bin/fmsrfs --home "$home" mount --foreground "$archive"

  # If stopping drained, the servers alone have everything.
  expect 0 /usr/bin/fmsrfs --home "$work/unit/new" recover --key-file "$home/key" "$home"/servers/*
  expect 0 /usr/bin/fmsrfs --home "$work/unit/new" get /files "$work/unit/back"
  expect 0 diff -r "$work/files" "$work/unit/back"
}

clean_up() {
  findmnt -rn -o TARGET | grep "^$work/" | xargs -r -n1 umount --lazy || true
  [[ -z ${deb-} ]] || dpkg --purge fmsrfs >/dev/null
  rm -rf --one-file-system "$work"
}

((EUID == 0)) || fail 'needs root, to install the package'
[[ ! -e /usr/bin/fmsrfs ]] || fail 'fmsrfs is installed here, and this check would replace it; remove it first'
install_packages fuse3 git systemd python3

work=$(mktemp -d)
trap clean_up EXIT
cd "$work"

git clone --quiet "$checkout" clone
mkdir files
cp -r "$(go env GOROOT)/src/net/http" files
head -c 40M /dev/urandom >files/big.iso

echo 'go install'
GOBIN=$work/bin go install -C clone ./cmd/fmsrfs
main_job "$work/bin/fmsrfs" "$work/from-source"

echo 'the .deb'
clone/scripts/release.sh dist "$(go env GOHOSTARCH)" >/dev/null
rm -rf clone bin
deb=$(echo "$work"/dist/*.deb)
expect 0 dpkg --install "$deb"

check_files
main_job /usr/bin/fmsrfs "$work/from-package"
check_fstab fmsrfs
check_fstab fuse.fmsrfs
check_unit

echo 'the tarball'
mkdir unpacked
expect 0 tar -C unpacked --strip-components=1 -xf dist/*.tar.gz
expect 0 cmp unpacked/sbin/mount.fmsrfs /usr/bin/fmsrfs
expect 0 test -s unpacked/share/zsh/site-functions/_fmsrfs
