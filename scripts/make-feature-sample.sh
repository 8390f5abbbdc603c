#!/usr/bin/env bash
# Makes a small archive that uses every feature beyond format 1, for archive/testdata. A
# released sample stays for ever, so this is run once for each new set of features.
#
#   scripts/make-feature-sample.sh OUTPUT.tar.gz
set -euo pipefail

output=$(realpath "${1:?the file to write}")
cd "$(dirname "$(realpath "$0")")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work/fmsrfs" ./cmd/fmsrfs
cd "$work"
export FMSRFS_HOME=$work/home

# back_up NAME makes a snapshot, and notes its files.
back_up() {
  head -c 30000 /dev/urandom >"files/$1"
  seq 3000 | sed "s/^/$1 /" >files/text
  ./fmsrfs backup files --name "$1"
  (cd files && sha256sum -- *) >"sample/$1.sums"
}

mkdir files
./fmsrfs init "$work"/sample/{1,2,3,4}
back_up plain

# Shards that have moved, a removed server, and a group.
./fmsrfs server add --group cellar --capacity 1GB "$work"/sample/{5,6}
./fmsrfs server remove 1
cp home/key sample/first-key
./fmsrfs key rotate --new-key-file sample/key
FMSRFS_PASSPHRASE='sample passphrase' ./fmsrfs key passwd
back_up rotated

# A second layout beside the first: the limit keeps the reshape from finishing.
cp home/config.toml config.toml
sed -i '1i bandwidth = "16 KiB/s"' home/config.toml
./fmsrfs reshape --width 5 --need 3 --code rs --yes &
until ./fmsrfs status --offline --json | grep -q '"code": "rs"'; do sleep 0.05; done
kill $!
wait || true
cp config.toml home/config.toml
back_up reshaped

./fmsrfs gc --keep forever
./fmsrfs fsck --full
./fmsrfs audit export sample/credential

rm -rf home/{fmsrfs.reserve,cache,fmsrfs.log} sample/*/reserve sample/1/data
mv home sample/home
tar -C sample --sparse --owner=0 --group=0 -czf "$output" .
