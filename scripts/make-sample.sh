#!/usr/bin/env bash
# Makes a small archive with the current program, for archive/testdata. Each released
# format keeps its samples for ever, so this is run once for a new one. Needs root.
#
#   scripts/make-sample.sh fmsr|rs OUTPUT.tar.gz
set -euo pipefail

code=${1:?fmsr or rs}
output=$(realpath "${2:?the file to write}")
cd "$(dirname "$(realpath "$0")")/.."

work=$(mktemp -d)
trap '! mountpoint -q "$work/mount" || umount "$work/mount"; rm -rf "$work"' EXIT
go build -o "$work/fmsrfs" ./cmd/fmsrfs
cd "$work"
export FMSRFS_HOME=$work/home FMSRFS_PASSPHRASE='sample passphrase'

# One line a file, as the system's own tools see it.
manifest() (
  cd mount
  find . -mindepth 1 -print0 | LC_ALL=C sort -z | while IFS= read -r -d '' path; do
    content=-
    [[ ! -f $path || -L $path ]] || content=$(sha256sum <"$path" | cut -c 1-16)
    [[ ! -L $path ]] || content=$(readlink "$path")
    note=$(getfattr -h --only-values -n user.note "$path" 2>/dev/null || echo -)
    echo "${path#./} $(stat -c '%f %u:%g %h %r %.9Y' "$path") $content $note"
  done
)

./fmsrfs init --code "$code" "$work"/sample/{1,2,3,4}
./fmsrfs mount mount
(
  cd mount
  mkdir -p dir/empty
  head -c 40000 /dev/urandom >random
  seq 500000 | cut -c 1 >dir/several-blobs
  yes | head -c 5000000 >dir/repeated || true
  truncate -s 3M sparse && echo middle | dd of=sparse bs=1M seek=1 conv=notrunc status=none
  : >empty && echo odd >$'not-utf8-\xff' && echo 'only in the past' >deleted
  ln random dir/same && ln -s ../random dir/link && mkfifo pipe && mknod null c 1 3 && mknod disk b 8 0
  perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Local => "socket", Listen => 1) or die'
  chown 1234:5678 empty && chmod 4751 empty && setfattr -n user.note -v kept random
  touch -d '1961-04-12 06:07:00 UTC' random
)
./fmsrfs sync
./fmsrfs status --json | grep -oP '"commit": *\K\d+' >sample/past-commit
manifest >sample/past

rm mount/deleted
echo changed | dd of=mount/random bs=1 seek=20000 conv=notrunc status=none
./fmsrfs umount mount

# A checkpoint with history, a second epoch and a repaired shard.
touch sample/1/data/leftover.0.tmp # gives gc something to do
./fmsrfs gc
./fmsrfs recover
./fmsrfs mount mount
echo 'after the checkpoint' >mount/later
manifest >sample/present
./fmsrfs umount mount
rm -r sample/2
./fmsrfs repair --server 2
./fmsrfs fsck --full

# The home goes along, with a write that its servers could not take.
echo 'still in the spool' >unsent
mv sample/3 sample/4 .
./fmsrfs put unsent unsent && exit 1
mv 3 4 sample
rm -rf home/{fmsrfs.reserve,cache,fmsrfs.log}
cp home/key sample/key
mv home sample/home
tar -C sample --sparse --owner=0 --group=0 -czf "$output" .
