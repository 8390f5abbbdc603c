#!/usr/bin/env bash
# Runs the simulator on every core, and stops at the first broken promise.
#
#   scripts/histories.sh COUNT|DURATION [FIRST_SEED [STEPS]]
#
# COUNT is a number of histories, and DURATION a time such as 90s, 10m or 8h. The first
# seed is random unless it is given, and a history has 50 steps. Needs only Go.
set -euo pipefail

cd "$(dirname "$(realpath "$0")")/../internal/testing/sim"

# A process is given this many at a time, since Badger leaks a little on a damaged index.
readonly batch=50
readonly limit=${1:-} first=${2:-$((RANDOM * 1000000))} steps=${3:-50} workers=$(nproc)

count=$((1 << 62)) seconds=$((1 << 62))
if [[ ! $limit =~ ^([1-9][0-9]{0,8})([smh]?)$ || ! "$first $steps" =~ ^(0|[1-9][0-9]*)\ [1-9][0-9]*$ ]]; then
  echo "usage: $0 COUNT|DURATION [FIRST_SEED [STEPS]], as in '10000' or '10m'" >&2
  exit 2
fi
[[ $limit =~ ^([0-9]+)([smh]?)$ ]]
case ${BASH_REMATCH[2]} in
  '') count=$limit ;;
  s) seconds=${BASH_REMATCH[1]} ;;
  m) seconds=$((BASH_REMATCH[1] * 60)) ;;
  h) seconds=$((BASH_REMATCH[1] * 3600)) ;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
CGO_ENABLED=0 go test -c -o "$work/sim" .
: >"$work/passed"

worker() { # NUMBER
  local offset size
  for ((offset = $1 * batch; offset < count && SECONDS < seconds; offset += workers * batch)); do
    [[ ! -e $work/failed ]] || return 0
    size=$((count - offset < batch ? count - offset : batch))

    if ! GOMAXPROCS=1 GOGC=400 "$work/sim" -test.run TestHistories -test.timeout 1h -kept="$((offset == 0))" \
      -first $((first + offset)) -histories "$size" -steps "$steps" >"$work/log$1" 2>&1; then
      echo "among seeds $((first + offset)) to $((first + offset + size - 1)):" | cat - "$work/log$1" >>"$work/failed"
      return 0
    fi
    echo "$size" >>"$work/passed"
  done
}

SECONDS=0
for ((i = 0; i < workers; i++)); do
  worker "$i" &
done
wait

echo "$(awk '{ sum += $1 } END { print sum + 0 }' "$work/passed") histories of $steps steps passed in $SECONDS s, from seed $first"
if [[ -e $work/failed ]]; then
  cat "$work/failed" >&2
  exit 1
fi
