#!/usr/bin/env bash
# Holds this tree to the releases in .ci/released, which are built from git history.
# Programs written against one must still compile, and what its binary left in homes and
# on servers must open and work. Needs Go and git, but not root.
set -euo pipefail

checkout=$(dirname "$(dirname "$(realpath "$0")")")
export CGO_ENABLED=0

readonly module=github.com/fmsrfs/fmsrfs
readonly apidiff_version=v0.0.0-20261211212107-2c960c75c82f
readonly tools=${XDG_CACHE_HOME:-${HOME:-/root}/.cache}/fmsrfs-tools/apidiff-$apidiff_version

fail() {
  echo "check-compatibility.sh: $1" >&2
  exit 1
}

# expect STATUS COMMAND... runs a command, and shows its output if the status is another.
expect() {
  local want=$1 status=0
  shift
  timeout --kill-after=10 300 "$@" >"$work/output" 2>&1 </dev/null || status=$?

  ((status == want)) || fail "'$*' exited with $status, not $want:"$'\n'"$(<"$work/output")"
}

# begin NAME gives a case a directory, a home and some files.
begin() {
  mkdir -p "$release/$1/files/deep"
  cd "$release/$1"
  export FMSRFS_HOME=$PWD/home

  head -c 3000000 /dev/urandom >files/large
  echo small >files/deep/small
  ln -s large files/link
}

# has NAME [FLAG...] confirms that today's binary gets the case's files.
has() {
  rm -rf back
  expect 0 "$new" get "$@" back
  expect 0 diff -r --no-dereference files back
}

# survives NAME DIRECTORY... recovers on another machine from some of the servers.
survives() {
  local name=$1 key=$FMSRFS_HOME/key
  shift
  mkdir kept
  mv "$@" kept
  rm -rf s[1-4]

  export FMSRFS_HOME=$PWD/second
  expect 0 "$new" recover --read-only --key-file "$key" kept/*
  has "$name"
}

check_api() {
  [[ -x $tools/apidiff ]] || GOBIN=$tools go install -trimpath "golang.org/x/exp/cmd/apidiff@$apidiff_version"

  (cd "$release/source" && GOFLAGS=-trimpath "$tools/apidiff" -m -w "$release/api" "$module")
  local breaks
  breaks=$(cd "$checkout" && GOFLAGS=-trimpath "$tools/apidiff" -m -incompatible "$release/api" "$module" 2>"$work/output") ||
    fail "apidiff: $(<"$work/output")"
  [[ -z $breaks ]] || fail "the API has changed:"$'\n'"$breaks"
}

check_history_and_passphrase() {
  begin history
  echo 'a long passphrase' >passphrase
  expect 0 "$old" init --passphrase-file passphrase s{1..4}
  expect 0 "$old" put files first
  expect 0 "$old" gc --keep 0
  expect 0 "$old" put files/deep first/deep

  expect 0 "$new" sync
  expect 0 "$new" put files second
  expect 0 "$new" gc --keep 0
  expect 0 "$new" fsck --full
  has first

  FMSRFS_HOME=$PWD/third expect 0 "$new" recover --passphrase-file passphrase s2 s3
  FMSRFS_HOME=$PWD/third has second

  # The format is the same, so the release still reads what today's binary wrote.
  FMSRFS_HOME=$PWD/fourth expect 0 "$old" recover --read-only --passphrase-file passphrase s1 s4
  FMSRFS_HOME=$PWD/fourth expect 0 "$old" get second by-old
  expect 0 diff -r --no-dereference files by-old
}

check_pending_spool() {
  begin pending
  expect 0 "$old" init s{1..4}
  mv s3 away3 && mv s4 away4
  expect 1 "$old" put files files

  has files
  mv away3 s3 && mv away4 s4
  expect 0 "$new" sync
  survives files s3 s4
}

# The first snapshot upgrades the archive. A release without them must then refuse by name, and
# do no harm even where the servers kept their plain descriptors.
check_upgrade() {
  begin upgrade
  expect 0 "$old" init s{1..4}
  expect 0 "$old" put files files
  for i in 1 2 3 4; do cp "s$i/fmsrfs-archive" "plain$i"; done

  echo more >files/deep/small
  expect 0 "$new" backup files
  expect 0 "$new" diff 2
  grep -qx 'modified  files/deep/small' "$work/output" || fail "diff misses a change to the release's index: $(<"$work/output")"
  expect 0 "$new" rm -r files

  for descriptors in upgraded plain; do
    expect 1 "$old" gc --keep 0
    grep -q 'upgrade fmsrfs' "$work/output" || fail "with $descriptors descriptors: $(<"$work/output")"
    for i in 1 2 3 4; do cp "plain$i" "s$i/fmsrfs-archive"; done
  done

  expect 0 "$new" gc --keep 0
  has --at @files files
}

# So does each change of the servers or the key, in the same home and in a new one.
check_changes() {
  begin changes
  expect 0 "$old" init {1..4}
  expect 0 "$old" put files files
  cp -r home old-home
  find [1-4]/data -type f | sort >shards

  for change in 'server add 5 6' 'server remove 1' 'key rotate --new-key-file new-key' 'reshape --width 5 --need 3'; do
    # shellcheck disable=SC2086 # the words of a command
    expect 0 "$new" $change
    [[ $change != 'server add'* ]] || find [1-6] -path '*/data/*' -type f | sort | cmp -s - shards || fail "the upgrade has moved data"
    find [1-6] -type f -exec sha256sum {} + | sort >before

    for command in status 'put files again' '--home old-home gc --keep 0' '--home old-home repair --server 2' \
      '--home next recover --key-file home/key 2 3 4' '--home next recover --key-file old-home/key 2 3 4'; do
      # shellcheck disable=SC2086
      expect 1 "$old" $command
      grep -q 'upgrade fmsrfs' "$work/output" || fail "after '$change', '$command' says: $(<"$work/output")"
    done
    find [1-6] -type f -exec sha256sum {} + | sort | cmp -s - before || fail "after '$change' the release has changed the servers"
  done
  has files
}

check_damage_marks() {
  begin marks
  expect 0 "$old" init s{1..4}
  mv s4 away
  expect 3 "$old" put files files
  mv away s4

  local shard
  shard=$(find s2/data -type f -size +100k)
  dd if=/dev/urandom of="$shard" bs=4096 seek=3 count=2 conv=notrunc status=none
  expect 3 "$old" fsck --full

  # Nothing but the mark tells sync of that damage.
  expect 3 "$new" sync
  grep -q 'repair --server 2' "$work/output" || fail "the mark is gone: $(<"$work/output")"
  expect 0 "$new" repair --server 2
  expect 0 "$new" sync
  expect 0 "$new" fsck --full
  survives files s2 s4
}

check_follower_and_audit() {
  begin audit
  expect 0 "$old" init s{1..4}
  expect 0 "$old" put files/deep early
  expect 0 "$old" audit export credential
  expect 0 "$old" audit run credential
  expect 0 "$old" --home follower recover --read-only --key-file home/key s1 s2

  expect 0 "$new" put files files
  FMSRFS_HOME=$PWD/follower has files
  expect 0 "$new" audit run --full credential
  rm -r s3/data
  expect 3 "$new" audit run credential
}

# serve BINARY PORT starts an agent, and sets url.
serve() {
  "$1" serve "$PWD/s1" --listen "127.0.0.1:$2" --state "$PWD/agent" >announced 2>agent.log &
  agent=$!
  until url=$(head -n 1 announced) && [[ -n $url ]]; do
    kill -0 "$agent" || fail "the agent did not start: $(<agent.log)"
    sleep 0.1
  done
}

stop_agent() {
  [[ -z ${agent-} ]] || { kill "$agent" && wait "$agent"; } || true
  agent=
  rm -f announced
}

check_agent() {
  begin agent
  export FMSRFS_AGENT_TOKEN=a-token-for-the-compatibility-check
  : >announced
  serve "$old" 0
  expect 0 "$old" init "$url" s{2..4}
  expect 0 "$old" put files/deep early

  # Today's binary with the release's agent, and then with its own on the same state.
  expect 0 "$new" put files files
  expect 0 "$new" fsck --full

  local port=${url##*:} pinned=$url
  stop_agent
  : >announced
  serve "$new" "${port%%[/?]*}"
  [[ $url == "$pinned" ]] || fail "the agent's URL has changed from $pinned to $url"

  rm -r s1/data
  expect 0 "$new" repair --server 1
  expect 0 "$new" fsck --full
  stop_agent
  survives files s1 s2
}

work=$(mktemp -d)
trap 'stop_agent; rm -rf "$work"' EXIT

new=$work/fmsrfs
(cd "$checkout" && go build -trimpath -o "$new" ./cmd/fmsrfs)

for commit in $(<"$checkout/.ci/released"); do
  release=$work/$commit old=$work/$commit/fmsrfs
  mkdir -p "$release/source"
  git -C "$checkout" archive "$commit" | tar -x -C "$release/source" || fail "commit $commit is not in this clone; fetch its whole history"
  (cd "$release/source" && go build -trimpath -o "$old" ./cmd/fmsrfs)

  for check in api history_and_passphrase pending_spool upgrade changes damage_marks follower_and_audit agent; do
    "check_$check"
    echo "ok: ${commit:0:7}, ${check//_/ }"
  done
done
